PYTHON ?= python3
BIN := .venv/bin

# Where that is permitted, `make tpu` runs libtpu without a network.
OFFLINE = $(shell for o in -n -rn; do unshare $$o true 2>/dev/null && echo unshare $$o && break; done)

# `make accelerator` prefers the Python that is set up, since that one has the accelerator's plugin.
NEEDED := filelock flax jax jaxtyping jinja2 matplotlib ml_collections optax orbax pandas PIL scipy tqdm
READY := $(shell $(PYTHON) -c 'import sys, importlib.util as u; print("yes" * all(map(u.find_spec, sys.argv[1:])))' $(NEEDED))

TARGETS := sinabs norse snntorch spikingjelly
sinabs := matplotlib numpy pbr nir==1.0.4 nirtorch
norse := norse==1.1.0
snntorch := snntorch==1.0.0 nir nirtorch
spikingjelly := spikingjelly==2.0.0 nir nirtorch
# Without its dependencies: one is samna, a chip driver that downloads code when it is imported.
sinabs_alone := sinabs==3.1.3

.PHONY: quickstart test docs commands frameworks targets newest tpu accelerator

quickstart: .venv/has-package
	$(BIN)/python -m experiments.main --config=configs/quickstart.py

test: .venv/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not (commands or frameworks or targets)"

docs: .venv/has-docs-tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

commands: .venv/has-test-tools
	$(BIN)/pytest -q -n 2 -m commands

frameworks: .venv/has-test-tools
	$(BIN)/pytest -q -n 2 --dist loadfile -m frameworks tests/importing

targets: .venv/has-test-tools $(foreach t,$(TARGETS),.venv-targets/$(t)/has-simulator) .venv-targets/snntorch/has-neurobench
	$(BIN)/pytest -q -m targets tests/targets

newest:
	.ci/newest

tpu: .venv-tpu/has-compiler
	$(OFFLINE) .venv-tpu/bin/python -m experiments.tpu $(PRESETS)

accelerator: $(if $(READY),,.venv/has-package)
	$(if $(READY),$(PYTHON),$(BIN)/python) -m experiments.accelerator

$(BIN)/pip .venv-tpu/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("snn-jax needs Python 3.11 or later; run: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@:/bin/pip=)

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/has-test-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[test]'
	@touch $@

.venv/has-docs-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[docs]'
	@touch $@

# Apart from .venv, where JAX would find libtpu and look for a TPU.
# libtpu is named too: where it is missing, pip would otherwise try every older JAX before it fails.
.venv-tpu/has-compiler: pyproject.toml | .venv-tpu/bin/pip
	.venv-tpu/bin/pip install --quiet -e . libtpu 'jax[tpu]'
	@touch $@

.venv-targets/%/has-simulator:
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --no-compile torch==2.13.0 $($*)
	$(if $($*_alone),$(@D)/bin/pip install --quiet --no-compile --no-deps $($*_alone))
	@touch $@

.venv-targets/snntorch/has-neurobench: .venv-targets/snntorch/has-simulator
	$(@D)/bin/pip install --quiet --no-compile tqdm
	$(@D)/bin/pip install --quiet --no-compile --no-deps neurobench==2.3.0
	@touch $@
