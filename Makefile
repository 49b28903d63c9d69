PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LATEST_BIN := .venv-latest/bin
LATEST_INSTALLED := .venv-latest/.installed
BENCH_INSTALLED := .venv/.bench-installed
LATEST_TESTS := tests/test_comparison.py tests/test_storage.py tests/test_predictive.py tests/test_memory.py

.PHONY: test test-manual test-slow test-latest demo bench lint

test: $(INSTALLED)
	$(BIN)/pytest -n 2

test-manual: $(INSTALLED)
	$(BIN)/pytest -n 2 -m manual

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 -m slow

test-latest: $(LATEST_INSTALLED)
	$(LATEST_BIN)/pytest $(LATEST_TESTS)

demo: $(INSTALLED)
	$(BIN)/stcluster demo

bench: $(BENCH_INSTALLED)
	$(BIN)/python benchmarks/run.py $(ONLY)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy stcluster

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

$(BENCH_INSTALLED): $(INSTALLED)
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[bench]'
	touch $@

# No constraints, so this gets ArviZ 1.x and the newest JAX.
$(LATEST_INSTALLED): pyproject.toml
	test -x $(LATEST_BIN)/pip || { python=$$(bash .ci/newer-python) && "$$python" -m venv .venv-latest; }
	$(LATEST_BIN)/python -m pip install --disable-pip-version-check --no-compile -e . pytest
	touch $@
