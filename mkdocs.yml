site_name: jaxmatch
site_dir: build/site
theme:
  name: readthedocs
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/

# A broken link, anchor or reference fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
            members: false
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
