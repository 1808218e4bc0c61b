# Every target sets up what it needs in .venv; only Python 3.11 or later is required.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench papers docs

demo: .venv/with-base
	$(BIN)/ksteer demo --out demo-output

test: .venv/with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench ONLY="versus_bart soak" runs some of them.
bench: .venv/with-bench
	$(BIN)/python -m benchmarks $(ONLY)

papers: .venv/with-base
	$(BIN)/python -m benchmarks.papers

docs: .venv/with-base
	$(BIN)/python -m ksteer_server.catalogue > docs/settings.md

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
