PYTHON ?= python3
BIN := .venv/bin
PROTOS := $(wildcard proto/tallywire/wire/v1/*.proto)
PROTOC = $(BIN)/protoc -I proto --python_out=$(1) --pyi_out=$(1) $(PROTOS)

SEEDS ?= 10000

.PHONY: demo test test-slow lint generate bench faults

demo: .venv/.run
	$(BIN)/tallywire demo

# Compiled first, as the tests start hundreds of processes. Three workers, as many tests only wait.
test: lint
	$(BIN)/python -m compileall -q tallywire coordinator site_agent adversary
	$(BIN)/pytest -n 3 --dist worksteal -m 'not slow'

test-slow: .venv/.dev
	$(BIN)/pytest -n 3 --dist worksteal -m 'slow and not alone'
	$(BIN)/pytest -m alone

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

faults: .venv/.dev
	$(BIN)/python -m tests.faultsim --seeds $(SEEDS) --processes $$(getconf _NPROCESSORS_ONLN)
	$(BIN)/python -m tests.faultsim.cluster --seeds $(SEEDS) --processes $$(getconf _NPROCESSORS_ONLN)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	rm -rf build/generated && mkdir -p build/generated
	$(call PROTOC,build/generated)
	diff -r -x __init__.py -x __pycache__ build/generated/tallywire/wire/v1 tallywire/wire/v1

generate: .venv/.dev
	$(call PROTOC,.)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"error: Tallywire needs Python 3.11 or later; name one with PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.run

include deploy/deploy.mk
