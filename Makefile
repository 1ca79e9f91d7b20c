PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test floors lint types imports layout

demo: .venv/installed
	$(BIN)/python docs/nhefs.py

docs: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo Open build/site/index.html

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile

floors:
	PYTHON=$(PYTHON) .ci/floors

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: layout
	cd build/layout && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p eifkit

imports: layout
	cd build/layout && ../../$(BIN)/lint-imports ../../pyproject.toml --no-cache --no-logo

# mypy and import-linter do not follow setuptools' package-dir mapping, so they read a copy as it is installed.
layout: .venv/installed
	rm -rf build/layout/eifkit
	mkdir -p build/layout
	cp -Rp interface build/layout/eifkit
	cp -Rp derive models estimate build/layout/eifkit/

.venv/installed: pyproject.toml constraints.txt interface/release.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
