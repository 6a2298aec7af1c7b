PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint bench figures

demo: .venv/.installed
	$(BIN)/ied demo $(SCENARIO)

test: .venv/.installed-dev
	$(BIN)/python -m ied.study.warm_up
	$(BIN)/pytest -n 2 --dist loadfile $(PYTEST_ARGS)

quick: .venv/.installed-dev
	$(BIN)/pytest -q -n auto -m 'not slow and not system' $(PYTEST_ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.speed

figures: .venv/.installed-dev
	$(BIN)/python -m benchmarks.figures
	$(BIN)/python -m benchmarks.fleet

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
