# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE_SOURCES := $(shell find csrc -type f)
CPP_FILES := $(NATIVE_SOURCES) $(wildcard tests/cpp/*.cpp)

.PHONY: demo test lint format install

demo: install
	$(BIN)/vipfast demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)
	# mypy does not follow the build's mapping of kernels/ and export/ into the package.
	rm -rf build/mypy && mkdir -p build/mypy && cp -r vipfast build/mypy
	cp -r kernels export build/mypy/vipfast && cp -r bench/* build/mypy
	cd build/mypy && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache .

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CPP_FILES)

install: $(VENV)/installed

# PyTorch goes first, at the version that CI tests; the Triton version is the one it pairs with.
$(VENV)/installed: pyproject.toml CMakeLists.txt $(NATIVE_SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable '.[cpu,bench,dev]' \
		"triton==3.7.1; sys_platform == 'linux'"
	touch $@

include tests/cpp/builds.mk
