"""`python -m jaxmatch`."""

import sys

from jaxmatch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
