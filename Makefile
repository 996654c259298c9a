PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# What the demo needs; the developer's installation includes it.
RUNNABLE := $(if $(wildcard $(INSTALLED)),$(INSTALLED),.venv/runnable)
PIP := -m pip install --quiet --disable-pip-version-check --use-pep517
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: setup baselines test quick lowest lint demo docs bench

# Under PYTHONDONTWRITEBYTECODE, each process that the tests start would compile the package anew.
setup: $(INSTALLED)
	@$(BIN)/python -m compileall -q python
	$(BIN)/pinchoff setup

test: setup
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(TESTS)

# The model against its reference, and the layers under the workflows.
QUICK := tests/model tests/models tests/ngspice tests/data tests/formats tests/test_public_surface.py
quick: setup
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 -x $(QUICK) --ignore tests/model/test_planted_errors.py

# The tests, with each dependency at the lowest version that pyproject.toml allows.
LOWEST := build/lowest
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python $(PIP) --constraint $(LOWEST)/floors.txt -e '.[dev]'
	$(LOWEST)/bin/pinchoff setup
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest -n 2 $(TESTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: $(RUNNABLE)
	$(BIN)/pinchoff demo

docs: setup
	$(BIN)/python va/generate.py
	$(BIN)/python docs/update_parameters.py
	$(BIN)/python testbenches/noise/comparator.py --plot docs/figures/noise.svg
	$(BIN)/python docs/walkthrough_figures.py
	$(BIN)/pinchoff sweep sg13g2_lv_n --w 10u --l 0.13u --vg 0.6,0.9,1.2 --vd 0:1.2:0.01 --effects --plot docs/figures/effects.svg

# Every benchmark runs, even after one has missed its target.
bench: setup
	@status=0; for script in benchmarks/[!_]*.py; do \
		echo "== $$script"; $(BIN)/python $$script || status=1; \
	done; exit $$status

# Accept a change to the model, a card or a testbench. Read `pinchoff check tests/baselines/*/` first.
baselines: setup
	set -e; cards=$$($(BIN)/python -c 'from pinchoff.models.card_file import shipped_cards as s; print(*s())'); \
	for card in $$cards; do $(BIN)/pinchoff baseline $$card -o tests/baselines/$$card --force; done
	$(BIN)/pinchoff baseline --suite tests/baselines/testbenches.toml -o tests/baselines/testbenches --force

$(INSTALLED): pyproject.toml requirements.lock | $(BIN)/activate
	@echo "Installing the pinned packages into .venv; this takes a minute or two."
	@$(BIN)/python $(PIP) -r requirements.lock
	@$(BIN)/python $(PIP) --no-build-isolation --no-deps -e .
	@touch $@

.venv/runnable: pyproject.toml requirements.lock | $(BIN)/activate
	@echo "Installing Pinchoff into .venv; this takes about a minute."
	@$(BIN)/python $(PIP) --constraint requirements.lock -e .
	@touch $@

# Python writes this file last, so an environment that it could not finish is made again.
$(BIN)/activate:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Pinchoff needs Python 3.11 or later: make PYTHON=...")'
	@$(PYTHON) -c 'import platform, sys; kind, v = platform.libc_ver(); sys.exit(kind == "glibc" and [*map(int, v.split("."))] < [2, 34] and f"The Verilog-A compiler needs glibc 2.34 or later; this system has {v}")'
	@$(PYTHON) -m venv .venv

# DATA holds the two public data sets as ihp/{nmos,pmos} and sky130/{nfet,pfet}_01v8 (docs/data.md).
.PHONY: cards
FIT = $(BIN)/pinchoff fit --append --name $(1)_$(2) -o netlists/cards/$(1).lib --report build/$(1)_$(2).html
cards: setup
	$(if $(DATA),,$(error Say where the measurements are: make cards DATA=folder))
	$(call FIT,sg13g2_lv,n) "$(DATA)/ihp/nmos"
	$(call FIT,sg13g2_lv,p) "$(DATA)/ihp/pmos"
	$(call FIT,sky130_01v8,n) "$(DATA)/sky130/nfet_01v8"
	$(call FIT,sky130_01v8,p) "$(DATA)/sky130/pfet_01v8"

# Refit the shipped twins to the three design kits in PDK_ROOT.
.PHONY: twins
twins: setup
	$(BIN)/python -m pinchoff.twins.fitting
