PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LATEST_BIN := .venv-latest/bin
LATEST_INSTALLED := .venv-latest/.installed
OLDEST_BIN := .venv-oldest/bin
OLDEST_INSTALLED := .venv-oldest/.installed
BENCH_INSTALLED := .venv/.bench-installed
DOCS_INSTALLED := .venv/.docs-installed
LATEST_TESTS := tests/posterior/test_comparison.py tests/test_storage.py tests/sampling/test_predictive.py tests/sampling/test_memory.py \
	tests/sampling/test_by_cluster.py tests/posterior/test_loo.py tests/prediction/test_predict.py
OLDEST_TESTS := $(LATEST_TESTS) tests/test_release.py tests/report/test_report.py tests/cli/test_cli.py \
	tests/data/test_calendar.py tests/data/test_agency_exports.py tests/data/test_formula_meaning.py \
	tests/data/test_globe.py tests/data/test_panel_forms.py tests/sampling/test_when_things_break.py \
	tests/data/test_expected_counts.py tests/prediction/test_validation.py

.PHONY: test test-thorough test-manual test-slow test-latest test-oldest demo bench lint docs docs-api docs-pictures

# Thousands of small programs run once, so they are not optimised. The samplers set their own options.
test: export XLA_FLAGS += --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
	--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true
test: export MALLOC_TOP_PAD_ = 268435456
test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

test-thorough: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist worksteal -m thorough

test-manual: $(INSTALLED)
	$(BIN)/pytest -n 2 -m manual

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow or thorough'

test-latest: $(LATEST_INSTALLED)
	$(LATEST_BIN)/pytest $(LATEST_TESTS)

test-oldest: $(OLDEST_INSTALLED)
	$(OLDEST_BIN)/pytest -n 2 $(OLDEST_TESTS)

demo: $(INSTALLED)
	$(BIN)/stcluster demo

bench: $(BENCH_INSTALLED)
	$(BIN)/python benchmarks/run.py $(ONLY)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy stcluster _stcluster_command.py

docs: $(DOCS_INSTALLED)
	$(BIN)/mkdocs build

docs-api: $(INSTALLED)
	$(BIN)/python docs/tools/signatures.py

docs-pictures: $(INSTALLED)
	$(BIN)/python docs/tools/pictures.py $(ONLY)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

$(BENCH_INSTALLED): $(INSTALLED)
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[bench]'
	touch $@

$(DOCS_INSTALLED): $(INSTALLED)
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[docs]'
	touch $@

# No constraints, so this gets ArviZ 1.x and the newest JAX.
$(LATEST_INSTALLED): pyproject.toml
	test -x $(LATEST_BIN)/pip || { python=$$(bash .ci/newer-python) && "$$python" -m venv .venv-latest; }
	$(LATEST_BIN)/python -m pip install --disable-pip-version-check --no-compile -e . pytest
	touch $@

# Each lower bound in pyproject.toml becomes a pin.
$(OLDEST_INSTALLED): pyproject.toml
	test -x $(OLDEST_BIN)/pip || $(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z0-9-]*\)>=\([0-9.]*\)",$$/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	$(OLDEST_BIN)/python -m pip install --disable-pip-version-check --no-compile --only-binary :all: \
		-c .venv-oldest/pins.txt -e . hypothesis pytest pytest-xdist xlwt
	touch $@
