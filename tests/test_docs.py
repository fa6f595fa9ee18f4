"""The examples in docstrings and pages run, and the links lead somewhere."""

import doctest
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
} | {"torchnorm.io.load_config": torchnorm.io.load_config}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"torch": torch, "torchnorm": torchnorm}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_page_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)


def test_links_and_reference():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [
        name
        for name in PUBLIC
        if name.split(".")[-1] not in reference and ".compat." not in name and ".io." not in name
    ] == []
