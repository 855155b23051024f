PYTHON ?= python3
BIN := .venv/bin

# Where that is permitted, `make tpu` runs libtpu without a network.
OFFLINE = $(shell for o in -n -rn; do unshare $$o true 2>/dev/null && echo unshare $$o && break; done)

# `make accelerator` prefers the Python that is set up, since that one has the accelerator's plugin.
NEEDED := filelock flax humanize jax jaxtyping jinja2 matplotlib ml_collections optax orbax pandas PIL scipy tqdm
READY := $(shell $(PYTHON) -c 'import sys, importlib.util as u; print("yes" * all(map(u.find_spec, sys.argv[1:])))' $(NEEDED))

.PHONY: quickstart test docs commands targets newest tpu accelerator

quickstart: .venv/has-package
	$(BIN)/python -m experiments.main --config=configs/quickstart.py

test: .venv/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not commands"

docs: .venv/has-docs-tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

commands: .venv/has-test-tools
	$(BIN)/pytest -q -n 2 -m commands

targets: .venv-targets/has-simulators
	.venv-targets/bin/pytest -q -n 2 --dist loadfile tests/targets

newest:
	.ci/newest

tpu: .venv-tpu/has-compiler
	$(OFFLINE) .venv-tpu/bin/python -m experiments.tpu $(PRESETS)

accelerator: $(if $(READY),,.venv/has-package)
	$(if $(READY),$(PYTHON),$(BIN)/python) -m experiments.accelerator

$(BIN)/pip .venv-targets/bin/pip .venv-tpu/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("snn-jax needs Python 3.11 or later; run: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@:/bin/pip=)

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e .
	@touch $@

.venv/has-test-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e '.[test]'
	@touch $@

.venv/has-docs-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e '.[docs]'
	@touch $@

# Apart from .venv, where JAX would find libtpu and look for a TPU.
# libtpu is named too: where it is missing, pip would otherwise try every older JAX before it fails.
.venv-tpu/has-compiler: pyproject.toml | .venv-tpu/bin/pip
	.venv-tpu/bin/pip install --quiet --no-compile -e . libtpu 'jax[tpu]'
	@touch $@

# Sinabs needs an older nir, so the two lie in a folder that only its tests put on the path.
# It goes without its dependencies: one is samna, a chip driver that downloads code on import.
.venv-targets/has-simulators: pyproject.toml | .venv-targets/bin/pip
	$(@D)/bin/pip install --quiet --no-compile -e '.[targets]'
	$(@D)/bin/pip install --quiet --no-compile --no-deps neurobench==2.3.0 tonic==1.7.0 importRosbag
	$(@D)/bin/pip install --quiet --no-compile --no-deps --upgrade --target $(@D)/sinabs \
		sinabs==3.1.3 nir==1.0.4 nirtorch==2.0.2 pbr
	@touch $@
