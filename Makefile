# Each target makes the environment it needs. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For tools that call other tools by name.
ON_PATH := PATH="$(abspath $(BIN)):$$PATH"
KERNELS := $(wildcard pseudo/*.pyx pseudo/_kernels/*.pyx pseudo/_kernels/*.pxd)
# A kernel that was built for one version of Python would hide the abi3 one.
REMOVE_STALE := rm -f pseudo/*.cpython-3??-*.so pseudo/_kernels/*.cpython-3??-*.so
KERNEL_TESTS := tests/estimators/test_kernels.py tests/estimators/test_by_hand.py tests/curves \
	tests/estimators/test_censoring_weights.py tests/regression/test_glm.py \
	tests/regression/test_coded.py tests/tables/test_long_tables.py

.PHONY: demo test threads lint checked sanitize bench bench-quick studies docs wheel install-test oldest clean

demo: $(VENV)/.package
	$(BIN)/python examples/ebmt4.py

test: $(VENV)/.test
	$(BIN)/python -m pytest

# For free-threaded Python, which some libraries of the other tests do not serve.
threads: $(VENV)/.package
	$(BIN)/python -m pip install -q pytest hypothesis
	$(BIN)/python -m pytest tests/test_many_threads.py

lint: $(VENV)/.test $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(ON_PATH) cython-lint $(KERNELS)
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/python .ci/docstrings.py

# The kernel tests on other builds. Each is made from a copy, so the usual one stays as it is.
define other_build
	rm -rf build/$(1) && mkdir -p build/$(1)/source
	cp -r pseudo setup.py pyproject.toml README.md LICENSE build/$(1)/source
	rm -f build/$(1)/source/pseudo/*.so build/$(1)/source/pseudo/_kernels/*.so
	$(2) $(BIN)/python -m pip install -q --no-deps --target build/$(1)/site build/$(1)/source
	PSEUDO_EXPECTED_IN=build/$(1)/site PYTHONPATH=build/$(1)/site $(3) \
		$(BIN)/python -P -m pytest -q -p no:cacheprovider $(4) $(KERNEL_TESTS)
endef

checked: $(VENV)/.test
	$(call other_build,checked,PSEUDO_CHECKED=1)

SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv
PRELOAD = LD_PRELOAD="$(shell $(CC) -print-file-name=libasan.so) $(shell $(CC) -print-file-name=libstdc++.so)"
sanitize: $(VENV)/.test
	$(call other_build,sanitize,CFLAGS="$(SANITIZE)" LDFLAGS="$(SANITIZE)",$(PRELOAD) ASAN_OPTIONS=detect_leaks=0,-s)

bench: $(VENV)/.test $(VENV)/.group-bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/.test $(VENV)/.group-bench
	$(BIN)/python -m benchmarks --quick

studies: $(VENV)/.package
	$(BIN)/python -m studies

docs: $(VENV)/.test $(VENV)/.group-docs
	$(BIN)/sphinx-build -q -W --keep-going -b html docs site

# The wheel is built from the sdist, which shows that the sdist is whole.
wheel: $(VENV)/.group-wheel
	rm -rf dist build/wheel
	$(BIN)/python -m build --outdir build/wheel
	$(ON_PATH) auditwheel repair --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist

install-test: wheel
	PYTHON=$(PYTHON) .ci/install-test

oldest:
	$(MAKE) test VENV=.venv-oldest PIP_OPTIONS="-c .ci/oldest.txt"

clean:
	rm -rf .venv* build dist site *.egg-info pseudo/*.so pseudo/_kernels/*.so

$(VENV)/.made:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=25.1"
	touch $@

$(VENV)/.package: $(VENV)/.made pyproject.toml setup.py $(KERNELS)
	$(REMOVE_STALE)
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[data]"
	touch $@

$(VENV)/.test: $(VENV)/.made pyproject.toml setup.py $(KERNELS)
	$(REMOVE_STALE)
	$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e ".[test]"
	touch $@ $(VENV)/.package

$(VENV)/.group-%: $(VENV)/.made pyproject.toml
	$(BIN)/python -m pip install -q --group $*
	touch $@
