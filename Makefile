# Every target sets up what it needs in .venv, and recompiles only what has changed.
PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data

.PHONY: build demo test lint bench package clean

.venv/.dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(BIN)/python -m pip install --quiet --group dev
	touch $@

.venv/.bench: .venv/.dev
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@

build: .venv/.dev
	$(BIN)/python setup.py --quiet build_ext --inplace

demo: build
	PYTHONPATH=. $(BIN)/python examples/stdlib_imports.py

test: build
	$(BIN)/python -m pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench ONLY="events wordnet" runs some of the cases.
bench: build .venv/.bench
	$(BIN)/python -m bench --data $(DATA) $(ONLY)

# Builds the sdist and from it a wheel, installs that elsewhere, and runs examples there.
package: .venv/.dev
	rm -rf dist
	$(BIN)/python -m build --outdir dist . > /dev/null
	place=$$(mktemp -d) && trap 'rm -rf "$$place"' EXIT && \
	$(PYTHON) -m venv "$$place/venv" && "$$place/venv/bin/pip" install --quiet dist/*.whl && \
	cp examples/live_rules.py "$$place" && cd "$$place" && venv/bin/python live_rules.py && \
	venv/bin/rete draw "$(CURDIR)/examples/flights/flights.dl" -F "$(CURDIR)/examples/flights/facts"

clean:
	rm -rf build dist *.egg-info
	find rete yieldindex -name '*.so' -delete
