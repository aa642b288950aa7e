"""The profile of the first dependence parameter."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._estimation.equations import Equations
from sarmcrm._estimation.optimisation.modes import trace
from sarmcrm._estimation.optimisation.run import begin
from sarmcrm._estimation.optimisation.search import Options
from sarmcrm._progress import slow_progress
from sarmcrm._typing import Array


def profile(fitted: FittedModel, values: Array | None, near: bool = False) -> pd.Series:
    """The profile at `values`, or by default over the whole range.

    `near` keeps it within five errors of the estimate, for a fit that can have no other mode.
    """
    estimates, layout, name = fitted.estimates, fitted.layout, fitted.layout.first_dependence
    equations = Equations(layout, fitted.tables.portfolio)
    fixed = {key: value for key, value in estimates.fixed.items() if key not in layout.dependence}
    step = next(step for step in equations.steps if name in step.estimated)
    with slow_progress("the profile") as progress:
        search = begin(
            equations, Options(fixed, estimates.params, precisions=estimates.precisions), progress
        )
        search.enter(step)
        low, high = search.interval
        estimate = estimates.dependence_values[0]
        reach = 5 * np.sqrt(abs(estimates.released_cov.variance(search.first)))
        if values is None and near and reach > 0:
            values = np.clip(estimate + reach * np.linspace(-1, 1, 17), low, high)
        elif values is None:
            values = np.append(np.linspace(low, high, 41), estimate)
        grid = np.unique(values)
        if grid[0] < low or grid[-1] > high:
            raise ValueError(f"Values of {name} must lie in [{low:g}, {high:g}].")
        # Each point starts from its neighbour, so the curve is traced outwards from the estimate.
        top = search.climb(step, estimates.params, hold_first=True)
        below = trace(search, step, top, grid[grid < estimate][::-1], 1e-4)
        above = trace(search, step, top, grid[grid >= estimate], 1e-4)
    heights = [solution.objective.value for solution in below[::-1] + above]
    return pd.Series(heights, pd.Index(grid, name=name), name="objective")
