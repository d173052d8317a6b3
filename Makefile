# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet

.PHONY: compare test lint test-integrations test-installs

compare: $(VENV)/has-train
	$(BIN)/harq-gym compare $(ARGS)

test: $(VENV)/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

# mypy does not follow the folder mapping in pyproject.toml, so it checks a built copy.
lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(PIP) --no-deps --target build/typed .
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p harq_gym

test-integrations:
	PYTHON=$(PYTHON) bash tests/integrations/run.sh $(ARGS)

test-installs:
	PYTHON=$(PYTHON) bash tests/installs.sh

# The stem is the extra to install.
$(VENV)/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) -c constraints.txt -e ".[$*]"
	touch $@
