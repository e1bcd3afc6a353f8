# Every target sets up what it needs in .venv, and recompiles only what has changed.
PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data
PYTHONS ?= python3.12 python3.13
SOURCES := rete yieldindex tests examples docs README.md LICENSE Makefile pyproject.toml setup.py
# Python does not free all at its exit, and libstdc++ must be there when the sanitizer starts.
# All is several times slower under it, so there are fewer random histories.
SANITIZED = RETE_EXAMPLES=150 RETE_HISTORIES=6 \
	PYTHONMALLOC=malloc \
	ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:suppressions='$(CURDIR)/tests/sanitizer.supp'" \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)"

.PHONY: build demo test test-checked test-versions lint bench package clean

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

# The other builds are made in copies of the sources, as a checkout can hold only one.
copy-%:
	mkdir -p build/$*
	rm -rf build/$*/tests
	tar c --exclude='*.so' --exclude=__pycache__ $(SOURCES) | tar x -C build/$*

# With Cython's bounds and None checks and AddressSanitizer. It needs gcc.
test-checked: .venv/.dev copy-checked
	cd build/checked && RETE_CHECKED=1 ../../$(BIN)/python setup.py --quiet build_ext --inplace
	cd build/checked && $(SANITIZED) ../../$(BIN)/python -m pytest

# make test-versions PYTHONS="python3.12 /opt/bin/python3.13"
test-versions:
	set -e; for python in $(PYTHONS); do \
	    version=$$($$python -c 'import platform; print(platform.python_version())'); \
	    $(MAKE) copy-$$version; $(MAKE) -C build/$$version test PYTHON=$$python; \
	done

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
