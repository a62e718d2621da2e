PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The tests of the tasks, which CI repeats on the path that a machine with a GPU takes.
TASK_TESTS = tests/study/tasks tests/uncertainty tests/cli/test_resume.py

.PHONY: demo test test-exhaustive test-all test-device test-lowest test-peers lint docs pictures wheel bench bench-scale

demo: $(VENV)/.has-core
	$(BIN)/ensemble experiment=demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 -m 'not exhaustive' $(ARGS)

test-exhaustive: $(VENV)/.has-test
	$(BIN)/pytest -n 2 -m exhaustive $(ARGS)

test-all: $(VENV)/.has-test
	$(BIN)/pytest -n 2 $(ARGS)

test-device: $(VENV)/.has-test
	ENSEMBLE_SIMULATE_GPU=1 $(BIN)/pytest -n 2 -m 'not exhaustive' $(TASK_TESTS) $(ARGS)

test-lowest: $(VENV)-lowest/.has-test
	$(VENV)-lowest/bin/pytest -n 2 -m 'not exhaustive' $(ARGS)

test-peers: $(VENV)/.has-test $(VENV)/.has-bench
	$(BIN)/pytest -n 2 tests/benchmarks $(ARGS)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.has-test
	$(BIN)/python docs/pictures/draw.py $(ARGS)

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
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	@touch $@

$(VENV)/.has-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	@touch $@

# What a user installs is held at the lowest versions that pyproject.toml allows; the tools of the tests are not.
$(VENV)-lowest/.has-test: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	$(@D)/bin/uv pip compile --quiet --python $(@D) --resolution lowest-direct pyproject.toml \
		--extra sos --extra sbml --extra cluster --extra optuna --output-file $(@D)/lowest.txt
	$(@D)/bin/uv pip install --quiet --python $(@D) --compile-bytecode --constraint $(@D)/lowest.txt --editable '.[test]'
	@touch $@

# heyoka takes hours to build, so it comes as a wheel or not at all. The benchmark skips a missing peer by name.
$(VENV)/.has-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable '.[bench,sos,cluster]' \
		|| $(BIN)/python -m pip install --quiet --editable '.[sos,sbml,cluster]' diffrax numba libroadrunner
	@touch $@
