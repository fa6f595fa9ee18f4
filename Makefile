PYTHON ?= python3
BIN := .venv/bin
CORE_TESTS := $(addprefix tests/test_,$(addsuffix .py,contract streaming moments temporal frontend waveform htk kaldi release))
OLDEST_TESTS := $(wildcard tests/test_contract*.py) $(addprefix tests/test_,$(addsuffix .py,deployment exported_steps impossible_lengths randomness gpu_code))
OLDEST := build/oldest
# Each "name>=1.2" among the package's dependencies, as name==1.2.
OLDEST_VERSIONS := $(shell sed -n '/^dependencies/,/^]/ s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml)
OLDEST_TRITON := $(firstword $(shell sed -n 's/.*"triton>=\([0-9.]*\).*/triton==\1/p' pyproject.toml))

.PHONY: demo quick test lint docs recipe bench kernels gpu oldest spills spills-oldest-triton

demo: .venv/has-core
	$(BIN)/torchnorm demo

lint: .venv/has-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(BIN)/pytest -q -n 2 -k "not triton" $(CORE_TESTS)

# A file stays with one worker, so the two seldom compile the same kernel or load the same tool.
test: .venv/has-all .venv/has-docs
	$(MAKE) -j 2 lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile
ifeq ($(shell uname),Linux)  # Triton has no other build
	$(MAKE) -j 2 --output-sync spills spills-oldest-triton
	TORCHNORM_TEST_SM=86 $(BIN)/pytest -q -n 2 tests/compiled
endif

spills: .venv/has-all
	$(BIN)/python -m benchmarks.gpu.offline sm_90

spills-oldest-triton: .venv/has-all .venv/oldest-triton
	PYTHONPATH=.venv/oldest-triton $(BIN)/python -m benchmarks.gpu.offline sm_90

oldest: $(OLDEST)/has-all
	$(OLDEST)/bin/pytest -q -n 2 --dist loadfile $(OLDEST_TESTS)
	TORCHNORM_TEST_SM=86 $(OLDEST)/bin/pytest -q -n 2 tests/compiled

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

recipe: .venv/has-recipes
	$(BIN)/python -m recipes.digits --config configs/digits/synthetic.yaml --out runs/synthetic

bench: .venv/has-all
	$(BIN)/python -m benchmarks --out runs/benchmarks.md

# All that can be shown of the GPU kernels without a GPU.
kernels: .venv/has-all
	$(BIN)/python -m benchmarks.gpu.launches
	$(BIN)/python -m benchmarks.gpu.offline
	$(BIN)/python -m benchmarks.gpu.estimates
	TORCHNORM_TEST_ALL_KERNELS=1 TORCHNORM_TEST_SM=75 $(BIN)/pytest -q -n 2 tests/compiled
	TORCHNORM_TEST_ALL_KERNELS=1 TORCHNORM_TEST_SM=86 $(BIN)/pytest -q -n 2 tests/compiled
	TORCHNORM_TEST_ALL_KERNELS=1 $(BIN)/pytest -q -n 2 -k triton

# It installs nothing, and takes the GPU machine's own Python.
gpu:
	$(PYTHON) -m benchmarks.gpu --out runs/gpu/$(shell date +%Y%m%d-%H%M%S)

.venv/oldest-triton: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --upgrade --target $@ $(OLDEST_TRITON)
	touch $@

$(OLDEST)/has-all: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --no-compile --editable . $(OLDEST_VERSIONS) $(OLDEST_TRITON) \
		hypothesis lightning onnx onnxruntime onnxscript pytest pytest-xdist $(patsubst torch==%,torchaudio==%,$(filter torch==%,$(OLDEST_VERSIONS)))
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

EXTRAS_recipes := [recipes]
EXTRAS_docs := [docs]
EXTRAS_all := [recipes,pretrained,bench,test,docs]
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
