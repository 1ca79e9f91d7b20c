PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint types

demo: .venv/installed
	$(BIN)/python docs/nhefs.py

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setuptools' package-dir mapping, so the installed layout is made from links.
types: .venv/installed
	rm -rf build/types/eifkit
	mkdir -p build/types/eifkit
	ln -s "$(CURDIR)"/interface/*.py "$(CURDIR)"/derive "$(CURDIR)"/models "$(CURDIR)"/estimate build/types/eifkit/
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p eifkit

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
