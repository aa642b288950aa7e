"""The figures that formats 1 and 2 kept, where later versions compute them differently."""

from __future__ import annotations

import numpy as np

from sarmcrm._analysis.fitted import FittedModel, Known
from sarmcrm._analysis.validating.baseline import Baseline, glm_layout
from sarmcrm._estimation.parameters import SEVERITY
from sarmcrm._typing import Array


def update_known(fitted: FittedModel, glm_params: Array | None) -> None:
    """`glm_params` are those of the two GLMs, if the file kept them."""
    known = fitted.known
    # A saved tariff keeps its prices, and says that a refit would give better ones.
    if fitted.reader.peril_columns:
        known[Known.ONE_MIX] = True
    # These GLMs knew of no terms and no limit, so they are a fair baseline only without them.
    if glm_params is not None and fitted.kept_tables is None and not fitted.has_terms:
        coefficients = glm_params[glm_layout(fitted.layout).slices[SEVERITY]]
        known[Known.BASELINE] = Baseline(glm_params, np.inf, {np.inf: coefficients})
    # The balance ignored clusters and open claims.
    if fitted.kept_tables is not None:
        known.pop(Known.BALANCE, None)


def causes_of(reasons: dict[str, str]) -> dict[str, str]:
    """Those formats kept only a boundary's message. These phrases are theirs, and never change."""
    phrases = {
        "the estimate is on the edge of the": "edge",
        "the least spread that a part may have": "part limit",
        "The base level": "base level",
    }
    causes = dict.fromkeys(reasons, "other")
    for name, reason in reasons.items():
        for phrase, cause in phrases.items():
            if phrase in reason:
                causes[name] = cause
    return causes
