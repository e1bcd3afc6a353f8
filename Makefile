# Every target sets up what it needs in .venv, and recompiles only what has changed.
PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data
PYTHONS ?= python3.12 python3.13
SOURCES := rete yieldindex tests tools bench examples docs README.md LICENSE Makefile pyproject.toml setup.py
# Python does not free all at its exit, and libstdc++ must be there when the sanitizer starts.
# All is several times slower under it, so there are fewer random histories.
SANITIZED = RETE_EXAMPLES=150 RETE_HISTORIES=6 \
	PYTHONMALLOC=malloc \
	ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:suppressions='$(CURDIR)/tests/sanitizer.supp'" \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)"

REQUIREMENTS := $(PYTHON) tools/requirements.py
# The cluster's tests are one group and so stay in one process, as they share their Ray.
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: build grammar demo test test-checked test-lowest test-released test-versions lint bench package clean

.venv/.dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(REQUIREMENTS) arrow draw pandas polars ray xlsx test lint > .venv/requirements.txt
	$(BIN)/python -m pip install --quiet --requirement .venv/requirements.txt
	touch $@

.venv/.bench .venv/.package: .venv/.%: .venv/.dev
	$(REQUIREMENTS) $* > .venv/$*.txt
	$(BIN)/python -m pip install --quiet --requirement .venv/$*.txt
	touch $@

build/lowest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear build/lowest
	$(REQUIREMENTS) --lowest arrow draw pandas polars ray xlsx test > build/lowest/requirements.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest/requirements.txt
	touch $@

# The bytecode spares each process that a test starts from compiling the package again.
build: .venv/.dev
	$(BIN)/python setup.py --quiet build_ext --inplace
	$(BIN)/python -m compileall -q rete yieldindex

grammar: .venv/.dev
	$(BIN)/python tools/parse_tables.py

demo: build
	PYTHONPATH=. $(BIN)/python examples/stdlib_imports.py

test: build
	$(BIN)/python $(PYTEST)

# The other builds are made in copies of the sources, as a checkout can hold only one.
copy-%:
	mkdir -p build/$*
	rm -rf build/$*/tests
	tar c --exclude='*.so' --exclude=__pycache__ $(SOURCES) | tar x -C build/$*

# With Cython's bounds and None checks and AddressSanitizer. It needs gcc.
test-checked: .venv/.dev copy-checked
	cd build/checked && RETE_CHECKED=1 ../../$(BIN)/python setup.py --quiet build_ext --inplace
	cd build/checked && $(SANITIZED) ../../$(BIN)/python $(PYTEST)

# With the oldest version of each dependency that pyproject.toml allows. Use Python 3.11.
test-lowest: build build/lowest/.ready
	build/lowest/bin/python setup.py --quiet build_ext --inplace
	RETE_EXAMPLES=20 RETE_HISTORIES=2 build/lowest/bin/python $(PYTEST)

# The examples, the manual and the snapshots of each release, on today's code.
test-released: build
	$(BIN)/python -m conformance.releases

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

# Builds the sdist and from it a wheel, which on Linux is a manylinux wheel. Then installs that
# elsewhere, with no compiler or Graphviz on the PATH, and runs examples there.
package: .venv/.package
	rm -rf dist
	$(BIN)/python -m build --outdir dist . > /dev/null
ifeq ($(shell uname),Linux)
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	place=$$(mktemp -d) && trap 'rm -rf "$$place"' EXIT && wheel=$$(ls "$(CURDIR)"/dist/*.whl) && \
	$(PYTHON) -m venv "$$place/venv" && cp -r examples "$$place" && cd "$$place" && ( \
	    PATH="$$place/venv/bin" && pip install --quiet --only-binary :all: "$$wheel[draw]" && \
	    python examples/live_rules.py && \
	    rete draw examples/flights/flights.dl -F examples/flights/facts )

clean:
	rm -rf build dist *.egg-info
	find rete yieldindex -name '*.so' -delete
