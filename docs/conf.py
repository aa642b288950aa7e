"""Sphinx settings."""

import sarmcrm
from sarmcrm._estimation import support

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


def insert_support_table(app, page, source):
    source[0] = source[0].replace(".. the table of what each estimator supports", support.as_rst())


def setup(app):
    app.connect("source-read", insert_support_table)
