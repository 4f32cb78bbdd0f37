PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --no-compile -e .

.PHONY: demo test docs packaging lint benchmark

demo: $(VENV)/demo
	$(BIN)/python examples/colour_transfer.py

test: $(VENV)/test
	$(BIN)/python -m pytest -q -n auto --ignore tests/manual --ignore tests/packaging $(ARGS)

# Runs the manual's code and the examples, whose pictures make the gallery, then builds site/.
docs: $(VENV)/docs
	$(BIN)/python -m pytest -q -n auto tests/manual
	$(BIN)/mkdocs build --strict

# Installs the package in clean environments, also with the lowest versions that it declares.
packaging: $(VENV)/test
	$(BIN)/python -m pytest -q -n auto tests/packaging

lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/benchmark
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each file in requirements/. pip refuses a damaged download, so the second try fetches anew.
$(VENV)/%: requirements/%.txt pyproject.toml | $(BIN)/python
	$(INSTALL) -r $< || $(INSTALL) --no-cache-dir -r $<
	touch $@
