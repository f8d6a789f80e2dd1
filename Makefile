PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt $(PIP_FLAGS)

.PHONY: paper test test-slow lint docs speed wheel-check

paper: .venv/.base
	$(BIN)/python eval/ber.py $(FLAGS)

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" $(FLAGS)

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 2 -m slow $(FLAGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_private.py unfolded_vfem eval train examples

docs: .venv/.docs
	$(BIN)/mkdocs build --strict $(FLAGS)

speed: .venv/.dev
	$(BIN)/python eval/speed.py $(FLAGS)

wheel-check: .venv/.base
	bash .ci/check-wheel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev,peers]"
	touch $@ .venv/.base

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	touch $@ .venv/.base
