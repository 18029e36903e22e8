PYTHON ?= python3
CORES ?= all
TESTS ?= --ignore tests/slow
SLOW ?= tests/slow
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 15

.PHONY: run resume results reference graph test-slow test install frameworks lint format bench

run: $(INSTALLED)
	@$(BIN)/snakemake --cores $(CORES)

resume: $(INSTALLED)
	$(BIN)/snakemake --cores $(CORES) --rerun-incomplete --nolock

reference: $(INSTALLED)
	$(BIN)/python docs/reference.py

# TABLES names modules of docs/results. All of them take hours.
results: $(INSTALLED)
	$(BIN)/python docs/results/run.py $(TABLES) --cores $(CORES)

# It needs Graphviz.
graph: $(INSTALLED)
	$(BIN)/snakemake results/preemptive/scores.csv results/mos/scores.csv --rulegraph | dot -Tsvg > docs/rules.svg

test-slow: $(INSTALLED)
	$(PYTEST) $(SLOW)

test: $(INSTALLED)
	$(PYTEST) $(TESTS)

install: $(INSTALLED)

frameworks: $(VENV)/frameworks

bench: $(VENV)/frameworks .venv-dapper/installed .venv-titanlib/installed
	$(BIN)/python benchmarks/run.py $(CASES)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow examples
	$(BIN)/lint-imports

format: $(INSTALLED)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt Snakefile workflow examples

$(INSTALLED): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Forerun needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement envs/requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# JAX and PyTorch. The tests that need them are skipped without them.
$(VENV)/frameworks: envs/frameworks.txt $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint envs/requirements.txt --requirement $<
	touch $@

# DAPPER is a baseline of the benchmarks, with pins of its own.
.venv-dapper/installed: envs/dapper.txt
	$(PYTHON) -m venv .venv-dapper
	.venv-dapper/bin/python -m pip install --quiet --requirement $<
	touch $@

# So is titanlib. It needs only NumPy, and the case that uses it adds this folder to its path.
.venv-titanlib/installed: envs/titanlib.txt $(INSTALLED)
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv-titanlib --requirement $<
	touch $@
