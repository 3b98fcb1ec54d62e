PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
VENV := .venv
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)

.PHONY: demo test test-slow test-all lint docs lowest gallery study yardstick

demo: $(VENV)/installed
	$(BIN)/scengen solve models/standby.py models/data/cancelled_flights.csv -n 10

test: $(VENV)/installed
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: $(VENV)/installed
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

test-all: test test-slow

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site that opens from site/index.html. Warnings are errors.
docs: $(VENV)/docs-installed
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . site

# The tests on the oldest release of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(PYTHON) -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	    print(*p['dependencies'], *p['optional-dependencies']['mpi'], sep='\n')" \
	    | sed 's/>=/==/' > $(VENV)-lowest/floors.txt
	$(VENV)-lowest/$(SCRIPTS)/python -m pip install --quiet $(PIP_FLAGS) -c $(VENV)-lowest/floors.txt -e ".[mpi,test]"
	$(VENV)-lowest/$(SCRIPTS)/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

# Writes the gallery's outputs and pictures again, or those of the pages named in ARGS.
gallery: $(VENV)/installed
	$(BIN)/python -m experiments.pages $(ARGS)

study: $(VENV)/installed
	$(BIN)/python -m experiments.thesis $(ARGS)

yardstick: $(VENV)/installed
	$(BIN)/python -m pip install --quiet -e ".[peers]"
	$(BIN)/python -m experiments.yardstick $(ARGS)

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -e ".[docs]"
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -e ".[mpi,test,lint,examples]"
	touch $@
