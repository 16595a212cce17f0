PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint recipes validate benchmark docs

demo: $(VENV)/.installed
	$(BIN)/wormfit run italy --out runs/italy --force

test: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile

test-all: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not validate"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

recipes:
	$(PYTHON) -m venv --clear build/recipes
	build/recipes/bin/pip install --quiet --no-compile -c constraints.txt '.[maps,sbml]' hypothesis pytest
	build/recipes/bin/pytest -v -m slow tests/test_docs.py

validate: $(VENV)/.tools
	$(BIN)/pytest -v -rsP -n 2 --dist worksteal --durations 20 -m validate

benchmark: $(VENV)/.tools
	$(BIN)/python benchmarks/run.py

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(VENV)/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[docs]'
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "wormfit needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[test,lint]'
	@touch $@ $(VENV)/.installed
