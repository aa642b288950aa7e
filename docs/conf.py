"""Sphinx settings."""

import doctest

import sarmcrm

project = "sarmcrm"
author = "The sarmcrm developers"
copyright = "2026, the sarmcrm developers"
release = sarmcrm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_title = f"sarmcrm {release}"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False

doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
# Every page may take the simulated book and its fit from "Getting started" for granted.
doctest_global_setup = """
import numpy as np
import pandas as pd
import sarmcrm

policies, claims = sarmcrm.datasets.simulated_motor(rng=0)

def build(estimator=sarmcrm.StepwiseCRM, **options):
    return estimator.from_formula(
        "n ~ age + C(region)", policies, sev_formula="amount ~ age + C(region)",
        claims=claims, on="policy_id", exposure="years", **{"freq_family": "negbin", **options},
    )

results = build().fit()
"""
