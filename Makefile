# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet
FILES := $(shell find harq_gym baselines agents benchmark -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)

.PHONY: compare test test-quick lint docs test-integrations test-installs

compare: $(VENV)/has-train
	$(BIN)/harq-gym compare $(ARGS)

test: $(VENV)/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

test-quick: $(VENV)/has-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(ARGS)

# mypy does not follow the folder mapping in pyproject.toml, so it checks the install's links.
lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/__editable__.* && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p harq_gym

# The site is build/site. A broken link or anchor fails the build.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

test-integrations:
	PYTHON=$(PYTHON) bash tests/integrations/run.sh $(ARGS)

test-installs:
	PYTHON=$(PYTHON) bash tests/installs.sh

# The stem is the extra to install.
$(VENV)/has-%: pyproject.toml constraints.txt build/files-$(FILES)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	rm -rf build/__editable__.*
	$(PIP) -c constraints.txt -e ".[$*]"
	touch $@

# The install links each file, so it is repeated when one is added or removed.
build/files-$(FILES):
	mkdir -p build
	rm -f build/files-*
	touch $@
