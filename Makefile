# docs/install.md describes these targets and the variables that steer them.
.PHONY: run test test-slow test-long setup lint test-pypi setup-conda test-conda bench sweep ablation wheel docs gallery

VENV_PYTHON := .venv/bin/python
ARGS ?= heat --p 2

run: setup
	@scripts/run.sh $(ARGS)

test: setup
	$(VENV_PYTHON) -m pytest -n 2 -m "not slow" $(TESTS)

test-slow: setup
	$(VENV_PYTHON) -m pytest -n 2 -m "slow and not long" $(TESTS)

test-long: setup
	$(VENV_PYTHON) -m pytest -n 2 -m long $(TESTS)

setup:
	@scripts/setup.sh .venv

lint: setup
	$(VENV_PYTHON) -m ruff check .
	$(VENV_PYTHON) -m ruff format --check .
	$(VENV_PYTHON) -m mypy
	$(VENV_PYTHON) -c 'from importlinter.cli import lint_imports_command as run; run()'
	PATH=".venv/bin:$$PATH" shellcheck -x run_scaling.sh .ci/run scripts/*.sh $(wildcard benchmarks/*.sh)

test-pypi:
	@STACK=pypi scripts/setup.sh .venv-pypi
	.venv-pypi/bin/python -m pytest -n 2 $(TESTS)

setup-conda:
	@scripts/conda.sh setup

test-conda:
	@scripts/conda.sh test $(TESTS)

bench: setup
	benchmarks/run.sh

sweep: setup
	$(VENV_PYTHON) tests/sweep.py --cases 1000

ablation: setup
	$(VENV_PYTHON) tests/ablation.py

docs: setup
	$(VENV_PYTHON) -m zensical build --strict

gallery: setup
	$(VENV_PYTHON) docs/make/gallery.py

wheel: setup
	$(VENV_PYTHON) -m build --wheel --no-isolation
