PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test quick lint

# pip compiles nothing, so Python must keep what it compiles, or each new process takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = $(PYTHON) -m venv .venv && $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable

install: .venv/installed

.venv/product: pyproject.toml constraints.txt
	$(INSTALL) .
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(INSTALL) ".[dev]"
	touch .venv/product $@

demo: .venv/product
	$(BIN)/hch train digits --out runs/demo --prefect --overwrite

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

quick: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
