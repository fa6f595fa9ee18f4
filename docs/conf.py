"""The settings of the documentation site, which ``make docs`` builds."""

import inspect
from typing import Any

import torchnorm

project = "torchnorm"
release = torchnorm.__version__
html_theme = "furo"
html_title = f"torchnorm {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["width.css"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["results/**/tables.md"]  # a sweep writes them, and they are not committed
myst_heading_anchors = 3
default_role = "py:obj"

autodoc_typehints = "none"  # the docstrings give the shapes, which say more
autodoc_member_order = "bysource"
napoleon_custom_sections = ["Shape", "Source"]
napoleon_use_ivar = True
napoleon_use_rtype = False

# What all layers share is described once, on the pages about the reference and about streaming.
_SHARED_DOCSTRINGS = {
    inspect.getdoc(getattr(torchnorm.CMVN, name)) for name in ("forward", "run", "stream", "lookahead")
}


def _skip_shared_members(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    return skip or inspect.getdoc(member) in _SHARED_DOCSTRINGS


def _widen_tables(app: Any, page: str, *_: Any) -> None:
    if page.startswith("results/"):
        app.add_css_file("wide-tables.css")


def setup(app: Any) -> None:
    app.connect("html-page-context", _widen_tables)
    app.connect("autodoc-skip-member", _skip_shared_members)
