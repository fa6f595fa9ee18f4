PYTHON ?= python3
BIN := .venv/bin
GPU_TESTS := $(addprefix tests/test_,$(addsuffix .py,kernels backends gpu_code contract streaming deployment))
CORE_TESTS := $(addprefix tests/test_,$(addsuffix .py,contract streaming moments temporal frontend waveform htk kaldi release))

.PHONY: demo quick test lint docs recipe bench kernels gpu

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
	TORCHNORM_TEST_SM=86 $(BIN)/pytest -q -n 2 tests/compiled
endif

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

recipe: .venv/has-recipes
	$(BIN)/python -m recipes.digits --config configs/digits/synthetic.yaml --out runs/synthetic

bench: .venv/has-all
	$(BIN)/python -m benchmarks --out runs/benchmarks.md

# All that can be shown of the GPU kernels without a GPU.
kernels: .venv/has-all
	$(BIN)/python -m benchmarks --sections launches
	$(BIN)/python -m benchmarks.offline
	$(BIN)/python -m benchmarks.estimates
	TORCHNORM_TEST_ALL_KERNELS=1 TORCHNORM_TEST_SM=75 $(BIN)/pytest -q -n 2 tests/compiled
	TORCHNORM_TEST_ALL_KERNELS=1 TORCHNORM_TEST_SM=86 $(BIN)/pytest -q -n 2 tests/compiled
	TORCHNORM_TEST_ALL_KERNELS=1 $(BIN)/pytest -q -n 2 -k triton

# With a GPU, the tests run Triton's kernels on it instead of in the interpreter.
gpu: .venv/has-all
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'PyTorch finds no CUDA device'"
	$(BIN)/pytest -q $(GPU_TESTS)
	$(BIN)/python -m benchmarks --device cuda --sections backends

$(BIN)/pip:
	$(PYTHON) -m venv .venv

EXTRAS_recipes := [recipes]
EXTRAS_docs := [docs]
EXTRAS_all := [recipes,pretrained,bench,test,docs]
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
