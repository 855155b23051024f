PYTHON ?= python3
BIN := .venv/bin

# Where that is permitted, `make tpu` runs libtpu without a network.
OFFLINE = $(shell for o in -n -rn; do unshare $$o true 2>/dev/null && echo unshare $$o && break; done)

.PHONY: quickstart test frameworks tpu

quickstart: .venv/has-package
	$(BIN)/python -m experiments.main --config=configs/quickstart.py

test: .venv/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not frameworks"

frameworks: .venv/has-test-tools
	$(BIN)/pytest -q -n 2 --dist loadfile -m frameworks tests/importing

tpu: .venv-tpu/has-compiler
	$(OFFLINE) .venv-tpu/bin/python -m experiments.tpu $(PRESETS)

$(BIN)/pip .venv-tpu/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("snn-jax needs Python 3.11 or later; run: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@:/bin/pip=)

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/has-test-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[test]'
	@touch $@

# Apart from .venv, where JAX would find libtpu and look for a TPU.
.venv-tpu/has-compiler: pyproject.toml | .venv-tpu/bin/pip
	.venv-tpu/bin/pip install --quiet -e . 'jax[tpu]'
	@touch $@
