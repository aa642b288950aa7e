"""Parameters on the scale on which people quote them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._analysis.contrasts import Contrast
from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.parts import average_claim, describe_parts
from sarmcrm._analysis.laws import fixed_amounts
from sarmcrm._estimation.fit import Estimates
from sarmcrm._estimation.parameters import COUNT, SEVERITY
from sarmcrm._probability.families.family import LINKS, Link
from sarmcrm._probability.families.mixture import MixtureForm
from sarmcrm._probability.families.severity import Exponential, Gamma
from sarmcrm._typing import Array

# A label, a value on the unbounded scale, its standard error there, and the link back.
Row = tuple[str, float, float, Link]
_STEP = 1e-5


def natural_params(fitted: FittedModel, critical_value: float) -> pd.DataFrame:
    table = {}
    for label, value, error, link in (*_linear(fitted.estimates), *_derived(fitted)):
        with np.errstate(over="ignore"):
            ends = link.natural(value + critical_value * np.array([-error, error]))
        table[label] = [link.natural(value), error * link.slope(value), *ends]
    return pd.DataFrame(table, ["estimate", "std_err", "ci_lower", "ci_upper"], dtype=float).T


def _linear(estimates: Estimates) -> Iterator[Row]:
    """Those that are a link away from a sum of the parameters."""
    layout, family, log = estimates.layout, estimates.layout.spec.severity_family, LINKS["log"]
    constant = {
        side: layout.blocks[side].labels[0]
        for side, formula in layout.formulas.items()
        if formula.names in (("Intercept",), ("const",))
    }
    rows: dict[str, tuple[dict[str, int], Link]] = {}
    if COUNT in constant:
        rows["lambda"] = {constant[COUNT]: 1}, log
    if SEVERITY in constant and isinstance(family, Gamma):
        rows["alpha"] = {"sev_log_shape": 1}, log
        rows["beta"] = {"sev_log_shape": 1, constant[SEVERITY]: -1}, log
    elif SEVERITY in constant and isinstance(family, Exponential):
        rows["beta"] = {constant[SEVERITY]: -1}, log
    elif SEVERITY in constant:
        rows["sev_scale"] = {constant[SEVERITY]: 1}, log
    for name, shape in layout.shapes.items():
        if name not in layout.fixed_odds:
            rows[name.removesuffix(shape.label) + shape.name] = {name: 1}, shape.link
    rows |= {name: ({name: 1}, LINKS["identity"]) for name in layout.dependence}

    for label, (weights, link) in rows.items():
        row = sum(weight * layout.marks([name]) for name, weight in weights.items())
        contrast = Contrast(estimates, np.atleast_2d(row).astype(float), np.zeros(1))
        error = 0.0 if set(weights) <= set(estimates.fixed) else contrast.errors()[0]
        yield (
            label,
            contrast.effect[0],
            np.nan if contrast.touches(estimates.boundary)[0] else error,
            link,
        )


def _derived(fitted: FittedModel) -> Iterator[Row]:
    """A mixture's parts and the fixed amounts' probabilities, by numerical derivatives."""
    layout, estimates, log, logit = fitted.layout, fitted.estimates, LINKS["log"], LINKS["logit"]

    def with_errors(
        function: Callable[[Array], Array], moves: list[Array]
    ) -> Iterator[tuple[float, float]]:
        gradient = 0.0
        for move in moves:
            up, down = (
                function(estimates.params + s * _STEP * move / (move @ move)) for s in (1, -1)
            )
            gradient = gradient + np.outer((up - down) / (2 * _STEP), move)
        variances = estimates.cov.of_combinations(sparse.csr_array(gradient))
        return zip(function(estimates.params), np.sqrt(np.maximum(variances, 0)))

    def units(names: tuple[str, ...]) -> list[Array]:
        return [1.0 * (np.arange(len(layout.names)) == layout.position(name)) for name in names]

    form = layout.spec.severity_form
    if isinstance(form, MixtureForm):
        average, links = average_claim(fitted), {"weight": logit, "median": log, "spread": log}

        def unbounded(params: Array) -> Array:
            parts = describe_parts(layout, params, average)
            parts[:, 0] = parts[:, 0].clip(1e-15, 1 - 1e-15)
            return np.column_stack(
                [k.unbounded(x) for k, x in zip(links.values(), parts.T)]
            ).ravel()

        predictor = np.zeros(len(layout.names))
        predictor[layout.slices[SEVERITY]] = average[:-1]
        found = with_errors(
            unbounded, [*units(layout.severity_shapes), *[predictor] * bool(predictor.any())]
        )
        for k in range(1, len(form.forms) + 1):
            for name, link in links.items():
                value, error = next(found)
                yield f"sev_part_{k}_{name}", value, error if error > 1e-9 else np.nan, link
    if layout.fixed_odds:
        found = with_errors(
            lambda p: logit.unbounded(fixed_amounts(layout, p).chances), units(layout.fixed_odds)
        )
        for amount, (value, error) in zip(layout.spec.fixed_amounts, found):
            yield f"sev_probability[{amount:.15g}]", value, error, logit
