PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint wheel bench bench-scale

demo: $(VENV)/.has-core
	$(BIN)/ensemble experiment=demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 -m 'not exhaustive' $(ARGS)

test-all: $(VENV)/.has-test
	$(BIN)/pytest -n 2 $(ARGS)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/.has-test
	$(BIN)/python -m build --wheel

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-scale: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks scale $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.has-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	@touch $@

# heyoka takes hours to build, so it comes as a wheel or not at all. The benchmark skips a missing peer by name.
$(VENV)/.has-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable '.[bench,sos,cluster]' \
		|| $(BIN)/python -m pip install --quiet --editable '.[sos,cluster]' diffrax numba
	@touch $@
