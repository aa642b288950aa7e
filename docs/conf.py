"""Sphinx settings."""

import sarmcrm

project = "sarmcrm"
author = "The sarmcrm developers"
copyright = "2026, the sarmcrm developers"
release = sarmcrm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["wide.css"]
html_title = f"sarmcrm {release}"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False
