PYTHON ?= python3
NEWEST ?= python3.14
BIN := .venv/bin
# tests/conftest.py makes the groups. xdist's own order would put the small, slow ones last.
PARALLEL := -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-slow test-oldest test-newest compat lint docs tables bench

demo: .venv/installed
	$(BIN)/byzantine-sim run demo
	@echo "All had the paper's step. To give each its own best, run: $(BIN)/byzantine-sim reproduce linear"

test: .venv/installed
	$(BIN)/pytest $(PARALLEL)

test-slow: .venv/installed
	$(BIN)/pytest -m slow

test-oldest: .oldest/installed
	.oldest/bin/pytest $(PARALLEL)

test-newest: .newest/installed
	.newest/bin/pytest $(PARALLEL)

compat: .venv/installed
	$(BIN)/python -m compat $(CASES)

# mypy and import-linter follow folders, so they check an installed copy, in which server/ and
# workers/ lie inside the package. setuptools would keep deleted modules in an old build/lib.
lint: .venv/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	rm -rf build/lib build/installed
	$(BIN)/pip install --quiet --no-deps --no-index --no-build-isolation --target build/installed .
	cd build/installed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache
	cd build/installed && ../../$(BIN)/lint-imports --config ../../pyproject.toml --no-cache --no-logo

docs: .venv/installed
	$(BIN)/python -c "from byzantine_sim.scenario.catalogue import markdown; print(markdown(), end='')" > docs/components.md

tables: .venv/installed
	$(BIN)/python docs/make_tables.py $(TABLES)

bench: .venv/installed
	$(BIN)/python -m benchmarks $(BENCH)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# Every dependency but the tests' own at its lower bound.
.oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .oldest
	sed -n '/^dependencies/,/^test/ s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml > .oldest/bounds.txt
	.oldest/bin/pip install --quiet --constraint .oldest/bounds.txt --editable '.[test]'
	touch $@

.newest/installed: pyproject.toml
	$(NEWEST) -m venv --clear .newest
	.newest/bin/pip install --quiet --editable '.[test]'
	touch $@
