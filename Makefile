PYTHON ?= python3
SEEDS ?= 0:2000
BIN := .venv/bin
BASE := .venv/installed
ENV := .venv/installed-dev
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PIN := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate

.PHONY: run demo test lint simulate test-nftables test-postgres test-prometheus fuzz e2e \
	e2e-short bench lock

run: $(BASE)  ## four nodes in two regions, on ports 7400 to 7403
	$(BIN)/tandemcache dev $(ARGS)

demo: $(BASE)
	$(BIN)/tandemcache demo

test: $(ENV)
	$(BIN)/pytest $(ARGS)

lint: $(ENV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

simulate: $(ENV)
	$(BIN)/python -m tests.simulator $(SEEDS) $(ARGS)

test-nftables test-postgres test-prometheus: test-%: $(ENV)
	$(BIN)/pytest -m $* $(ARGS)

fuzz: $(ENV) .venv/installed-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

e2e: $(ENV)
	$(BIN)/pytest e2e $(ARGS)

e2e-short: $(ENV)
	$(BIN)/pytest e2e --short $(ARGS)

bench: $(ENV) .venv/installed-bench
	$(BIN)/python -m bench $(ARGS)

lock:  ## pin requirements/*.in again; needs uv
	$(PIN) --all-extras pyproject.toml requirements/run.in requirements/dev.in \
		-o requirements/dev.txt
	$(PIN) -c requirements/dev.txt pyproject.toml requirements/run.in -o requirements/run.txt
	for set in bench fuzz; do \
		$(PIN) -c requirements/dev.txt requirements/$$set.in -o requirements/$$set.txt; \
	done

$(BASE): pyproject.toml requirements/run.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.13")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -r requirements/run.txt
	$(INSTALL) --no-deps --no-build-isolation -e .
	@touch $@

.venv/installed-%: requirements/%.txt $(BASE)
	$(INSTALL) -r $<
	@touch $@
