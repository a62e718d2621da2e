PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
UV = $(BIN)/uv pip install --quiet --compile-bytecode
PIP = $(BIN)/python -m pip install --quiet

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

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(PIP) uv

# uv takes a third of pip's time. It does not read pip's settings, so pip takes over where only those name an index.
$(VENV)/.has-core: WANTED = .
$(VENV)/.has-test: WANTED = '.[test,lint]'
$(VENV)/.has-docs: WANTED = '.[docs]'
$(VENV)/.has-core $(VENV)/.has-test $(VENV)/.has-docs: pyproject.toml | $(BIN)/uv
	$(UV) --python $(VENV) --editable $(WANTED) || $(PIP) --editable $(WANTED)
	@touch $@

# What a user installs is held at the lowest versions that pyproject.toml allows; the tools of the tests are not.
$(VENV)-lowest/.has-test: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --clear $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --resolution lowest-direct pyproject.toml \
		--extra sos --extra sbml --extra cluster --extra optuna --output-file $(@D)/lowest.txt
	$(UV) --python $(@D) --constraint $(@D)/lowest.txt --editable '.[test]'
	@touch $@

# heyoka takes hours to build, so it comes as a wheel or not at all. The benchmark skips a missing peer by name.
$(VENV)/.has-bench: pyproject.toml | $(BIN)/uv
	$(PIP) --only-binary heyoka --editable '.[bench,sos,cluster]' \
		|| $(PIP) --editable '.[sos,sbml,cluster]' diffrax numba libroadrunner
	@touch $@
