PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test recipe bench gpu

demo: .venv/has-core
	$(BIN)/torchnorm demo

test: .venv/has-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

recipe: .venv/has-recipes
	$(BIN)/python -m recipes.digits --config configs/digits/synthetic.yaml --out runs/synthetic

bench: .venv/has-all
	$(BIN)/python -m benchmarks

# The tests add CUDA by themselves when there is one.
gpu: .venv/has-all
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'PyTorch finds no CUDA device'"
	$(BIN)/pytest -q tests/test_contract.py tests/test_streaming.py
	$(BIN)/python -m benchmarks --device cuda

$(BIN)/pip:
	$(PYTHON) -m venv .venv

EXTRAS_recipes := [recipes]
EXTRAS_all := [recipes,bench,test]
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
