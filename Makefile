# Every target sets up what it needs in $(VENV). For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint export lab book bench

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/nbdev_test --do-print
	$(BIN)/pytest -q

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/ruff check --isolated --select F palm_nb
	$(BIN)/mypy

export: $(VENV)/.test
	$(BIN)/nbdev-clean
	$(BIN)/nbdev-export

lab: $(VENV)/.lab
	$(BIN)/jupyter lab nbs/index.ipynb

book: $(VENV)/.book
	$(BIN)/sphinx-build -W --keep-going -c docs nbs _book

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/compare.py $(ARGS)

$(VENV)/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# nbdev 3 spells its command nbdev-test; the link keeps the older name working.
$(addprefix $(VENV)/.,test lab book bench): $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	test ! -e $(BIN)/nbdev-test || ln -sf nbdev-test $(BIN)/nbdev_test
	touch $@
