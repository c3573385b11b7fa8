# Each target sets up what it needs, in a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmark firmware accelerators test-versions

demo: $(VENV)/.installed
	$(BIN)/jaxmatch demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal --quick-compile $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, as a site in build/site. A broken link or reference fails it.
docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

benchmark: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(ARGS)

# The exported C on an emulated Cortex-M4. It needs Debian's gcc-arm-none-eabi,
# libnewlib-arm-none-eabi and qemu-system-arm, or the like.
firmware: $(VENV)/.installed
	$(BIN)/python -m benchmarks.firmware $(ARGS)

# Counts and estimates from the GPU's and the TPU's own compilers, which need Linux but no device.
# Each gets an environment of 1.5 GB.
COMPILERS_JAX ?= 0.10.2
COMPILER_gpu := jax-cuda12-plugin==$(COMPILERS_JAX) nvidia-cuda-nvcc-cu12
COMPILER_tpu := "jax[tpu]"
accelerators: $(VENV)-gpu/.installed $(VENV)-tpu/.installed
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python -m benchmarks.accelerators \
	  --gpu $(VENV)-gpu/bin/python --tpu $(VENV)-tpu/bin/python $(ARGS)

$(VENV)-%/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . jax==$(COMPILERS_JAX) $(COMPILER_$*)
	touch $@

# The tests on Colab's versions, on Python 3.11 and on the newest JAX, each against a built wheel.
STACKS ?= colab py311 newest
test-versions: $(VENV)/.installed-dev
	for stack in $(STACKS); do UV=$(BIN)/uv .ci/test-stack $$stack $(ARGS) || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
