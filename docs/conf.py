"""The settings of the documentation site, which ``make docs`` builds."""

import torchnorm

project = "torchnorm"
release = torchnorm.__version__
html_theme = "furo"
html_title = f"torchnorm {release}"
html_show_copyright = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["results/**/tables.md"]  # a sweep writes them, and they are not committed
myst_heading_anchors = 3
default_role = "py:obj"

autodoc_typehints = "none"  # the docstrings give the shapes, which say more
autodoc_member_order = "bysource"
napoleon_custom_sections = ["Shape", "Source"]
napoleon_use_ivar = True
napoleon_use_rtype = False
