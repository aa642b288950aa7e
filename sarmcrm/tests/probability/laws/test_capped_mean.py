"""The table of capped means against quadrature of scipy's laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sarmcrm import families
from sarmcrm._probability.calculus.jet import Jet, Variable
from sarmcrm._probability.families.severity import severity_form
from sarmcrm._probability.laws.capped_mean import CappedMean
from sarmcrm.tests.helpers import central_differences

LAWS = {
    "gamma": (families.Gamma(), lambda a: stats.gamma(a, scale=1 / a), 0.6),
    "lognormal": (families.Lognormal(), stats.lognorm, 1.3),
    "weibull": (families.Weibull(), stats.weibull_min, 0.7),
}


def by_quadrature(law, deductible, cap):
    between = integrate.quad(lambda t: np.exp(t) * law.sf(np.exp(t)), *np.log([deductible, cap]))
    return np.array([deductible * law.sf(deductible) + between[0], law.sf(deductible)])


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("deductible", "cap"), [(1e-9, 3.0), (0.4, 0.9), (2.0, 40.0), (0.4, 1e6)])
def test_values_and_derivatives(name, deductible, cap):
    family, law, shape = LAWS[name]
    point, variables = np.log([shape, deductible, cap]), [Variable(name) for name in "sdc"]
    log_shape, low, high = (Jet(x, {v: 1.0}) for x, v in zip(point, variables))
    highest = np.inf if cap == 1e6 else point[2]
    with np.errstate(over="ignore"):  # of second derivatives in the far tail, which are not used
        table = CappedMean(severity_form(family), [log_shape], 0.0, highest)
    found = table.parts(*(t.with_value(np.atleast_1d(t.value)) for t in (low, high)))

    def expected(logs):
        return by_quadrature(law(np.exp(logs[0])), *np.exp(logs[1:]))

    assert_allclose([part.value[0] for part in found], expected(point), rtol=1e-5)
    slopes = [[np.sum(part.first.get(v, 0.0)) for v in variables] for part in found]
    # The slopes in a shape are interpolated linearly, so they have about three decimals.
    assert_allclose(slopes, central_differences(expected, point, 1e-3), rtol=2e-3, atol=5e-4)


def test_an_infinite_mean_is_infinite_only_without_a_cap():
    form, index = severity_form(families.Lomax()), 0.9
    ends = Jet(np.log([1e-20])), Jet(np.log([50.0]))
    capped, _ = CappedMean(form, [Jet(np.log(index))], 0.0, np.log(50)).parts(*ends)
    assert np.isfinite(capped.value).all()
    whole, _ = CappedMean(form, [Jet(np.log(index))], 0.0, np.inf).parts(ends[0], ends[1] + 500)
    assert np.isinf(whole.value).all()
