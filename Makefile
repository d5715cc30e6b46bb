# Every target sets up what it needs in .venv; only Python 3.11+ and make are required.
PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml hatch_build.py $(wildcard service/faintwatch/statistic/kernels/*.[ch])

.PHONY: install demo test lint lowest bench guides screenshots clean

install: .venv/installed

demo: .venv/installed
	$(BIN)/faintwatch demo $(ARGS)

# Three at a time suits even two cores, as many tests spend their time waiting for a server.
test: .venv/installed-dev
	$(BIN)/pytest -n 3 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lowest:
	$(PYTHON) .ci/lowest_versions.py $(ARGS)

bench: .venv/installed-dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

# Needs FAINTWATCH_DATA. Writes each guide's output and picture afresh.
guides: .venv/installed-dev
	REFRESH_GUIDES=1 $(BIN)/pytest tests/qualification/test_guides.py

# Needs Chromium. Takes the dashboard's pictures in docs/images afresh.
screenshots: .venv/installed-dev
	$(BIN)/python -m tests.support.screenshots

clean:
	rm -rf .venv

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@ .venv/installed
