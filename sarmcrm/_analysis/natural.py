"""Parameters on the scale on which people quote them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from sarmcrm._analysis.contrasts import Contrast
from sarmcrm._estimation.fit import Fit
from sarmcrm._probability.family import Extra
from sarmcrm._probability.severity_families import Exponential, Gamma


def natural_params(fit: Fit, alpha: float) -> pd.DataFrame:
    layout, family = fit.layout, fit.layout.spec.severity_family
    positive = Extra("")
    rows: dict[str, tuple[dict[str, int], Extra | None]] = {}
    constant = {
        part: f"{part}_{names[0]}"
        for part, names in (("freq", layout.freq_names), ("sev", layout.sev_names))
        if list(names) in (["Intercept"], ["const"])
    }
    if "freq" in constant:
        rows["lambda"] = {constant["freq"]: 1}, positive
    if "sev" in constant and isinstance(family, Gamma):
        rows["alpha"] = {"sev_log_shape": 1}, positive
        rows["beta"] = {"sev_log_shape": 1, constant["sev"]: -1}, positive
    elif "sev" in constant and isinstance(family, Exponential):
        rows["beta"] = {constant["sev"]: -1}, positive
    elif "sev" in constant:
        rows["sev_scale"] = {constant["sev"]: 1}, positive
    rows |= {
        name.replace(f"_{e.link}_", "_", 1): ({name: 1}, e) for name, e in layout.extras.items()
    }
    rows |= {name: ({name: 1}, None) for name in layout.thetas}

    table = {}
    for label, (weights, link) in rows.items():
        row = np.array([[weights.get(name, 0.0) for name in layout.names]])
        contrast = Contrast(fit, row, np.zeros(1))
        error = 0.0 if set(weights) <= set(fit.fixed) else contrast.errors()[0]
        error = np.nan if contrast.touches(fit.boundary)[0] else error
        values = contrast.effect[0] + stats.norm.isf(alpha / 2) * np.array([0, -error, error])
        values[0] = contrast.effect[0]
        if link is not None:
            values = link.natural(values)
            error *= values[0] * (1 if link.link == "log" else 1 - values[0])
        table[label] = [values[0], error, *values[1:]]
    return pd.DataFrame(table, ["estimate", "std_err", "ci_lower", "ci_upper"]).T
