PYTHON ?= python3
SEEDS ?= 0:100
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint deploy/constraints.txt

.PHONY: demo test simulate lint install clean

demo: .venv/installed  ## The daemon controls an emulated battery for three days
	@$(BIN)/truesoc demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

simulate: .venv/installed-dev  ## Hunt for broken promises in seeded sites: make simulate SEEDS=0:100
	@$(BIN)/python -m tests.simulation $(SEEDS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

clean:
	rm -rf .venv build dist *.egg-info

.venv/installed: pyproject.toml deploy/constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "truesoc needs Python 3.11 or newer: make PYTHON=python3.11")'
	@echo "Installing truesoc into .venv (about a minute, once)" >&2
	@$(PYTHON) -m venv .venv
	@$(PIP) --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	@$(PIP) --editable '.[dev]'
	@touch $@
