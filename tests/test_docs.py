"""The examples in docstrings and pages run, and the links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import torch

import torchnorm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (torchnorm, torchnorm.functional, torchnorm.adaptation, torchnorm.compat)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
OF_IO = {f"torchnorm.io.{name}": getattr(torchnorm.io, name) for name in torchnorm.io.__all__}
WITH_EXAMPLES = PUBLIC | {name: value for name, value in OF_IO.items() if ">>>" in value.__doc__}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        WITH_EXAMPLES[name].__doc__, {"torch": torch, "torchnorm": torchnorm}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_page_examples(page, tmp_path, monkeypatch, downloadable):
    for name in re.findall(r'name = "(\w+/[\w-]+)"', page.read_text()):
        downloadable(name)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_each_function_documents_its_arguments_and_each_layer_its_source():
    for name, value in (PUBLIC | OF_IO).items():
        if inspect.isfunction(value):
            documented = re.findall(r"(?m)^ {4}\**(\w+): ", inspect.getdoc(value).partition("Args:")[2])
            assert documented == list(inspect.signature(value).parameters), name
        elif issubclass(value, torch.nn.Module) and value is not torchnorm.Sequential:
            assert "Source:" in value.__doc__, name
