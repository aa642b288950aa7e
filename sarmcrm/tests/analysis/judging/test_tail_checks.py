"""The tail's costs at other thresholds, against SciPy's generalised Pareto law."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sarmcrm.tests.books import heavy_book, tail_model


def test_the_costs_at_the_fitted_threshold_are_those_of_the_fitted_tail():
    policies, claims = heavy_book(600, xi=0.3)
    results = tail_model(policies, claims, sev_formula="amount ~ 1").fit(fixed={"theta01": 0})
    share, threshold, scale, xi = results.tail[["share", "threshold", "scale", "xi"]]
    excess = stats.genpareto(xi, scale=scale)
    limited = integrate.quad(excess.sf, 0, claims.amount.max() - threshold)[0]
    *curves, actual, _ = results.plot_tail().axes[1].lines
    at = np.abs(curves[0].get_xdata() - threshold).argmin()
    costs = [curve.get_ydata()[at] for curve in curves]
    assert_allclose(costs, [share * excess.mean(), share * limited], rtol=1e-4)
    assert_allclose(actual.get_ydata(), (claims.amount - threshold).clip(0).mean())
