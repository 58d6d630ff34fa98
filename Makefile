PYTHON ?= python3
BIN := .venv/bin
PROTOS := $(wildcard proto/tallywire/wire/v1/*.proto)
PROTOC = $(BIN)/protoc -I proto --python_out=$(1) --pyi_out=$(1) $(PROTOS)

.PHONY: demo test lint generate

demo: .venv/.run
	$(BIN)/tallywire demo

test: lint
	$(BIN)/pytest -n 2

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
