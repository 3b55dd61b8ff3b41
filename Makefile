PYTHON ?= python3
VENV ?= .venv
ARGS ?= +env=L20_tau1
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -n 2 --dist worksteal --durations 25

# pip leaves it to the first import to compile what is used, and the result must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train quick test test-slow test-all notebook lint docs docs-serve experiments

train: $(VENV)/installed
	$(RUN) -m qrjax.train $(ARGS)

quick: $(VENV)/installed
	$(PYTEST) -m quick

test: $(VENV)/installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-all: $(VENV)/installed
	$(PYTEST)

notebook: $(VENV)/installed
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/jupyter-execute examples/datasheet.ipynb

lint: $(VENV)/installed
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo

docs: $(VENV)/installed
	$(RUN) -m mkdocs build

docs-serve: $(VENV)/installed
	$(RUN) -m mkdocs serve

experiments: $(VENV)/installed
	$(RUN) -m experiments

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@
