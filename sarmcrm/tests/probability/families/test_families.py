"""Every family and every kernel, through the same four checks against SciPy."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import sarmcrm
from sarmcrm import families
from sarmcrm.kernels import FGM, CalibratedPair, HuangKotz, admissible_polygon
from sarmcrm.tests.helpers import central_differences, ignoring, paper_book, plain_model
from sarmcrm.tests.probability.own_families import Geometric, LogLogistic


class InverseExponential(families.SeverityFamily):
    def logpdf(self, z):
        return -2 * np.log(z) - 1 / z

    def cdf(self, z):
        return np.exp(-1 / z)

    def logpdf_derivatives(self, z):
        return [1 / z - 2], [[-1 / z]]


class Inflated:
    def __init__(self, base, zero):
        self.base, self.zero = base, zero

    def logpmf(self, n):
        return np.log((1 - self.zero) * self.base.pmf(n) + self.zero * (n == 0))

    def frozen(self):
        n = np.arange(400)
        return stats.rv_discrete(
            values=(n, self.zero * (n == 0) + (1 - self.zero) * self.base.pmf(n))
        )()


class ScipyGB2(stats.rv_continuous):
    def _logpdf(self, x, a, p, q):
        return stats.betaprime.logpdf(x**a, p, q) + np.log(a) + (a - 1) * np.log(x)

    def _pdf(self, x, a, p, q):
        return np.exp(self._logpdf(x, a, p, q))

    def _cdf(self, x, a, p, q):
        return stats.betaprime.cdf(x**a, p, q)

    def _ppf(self, u, a, p, q):
        beta = special.betaincinv(p, q, u)
        return (beta / (1 - beta)) ** (1 / a)


gb2 = ScipyGB2(a=0)


def negbin(mu, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mu))


# Each entry: SciPy's law from the predictor's exponential and the extras, and true extras.
COUNTS = {
    "poisson": (stats.poisson, []),
    "negbin": (lambda mu, a: negbin(mu, np.exp(a)), [-0.7]),
    "zip": (lambda mu, z: Inflated(stats.poisson(mu), special.expit(z)), [-1.0]),
    "zinb": (lambda mu, a, z: Inflated(negbin(mu, np.exp(a)), special.expit(z)), [-1.2, -1.0]),
    Geometric: (lambda mu: negbin(mu, 1), []),
}
SEVERITIES = {
    "exponential": (lambda s: stats.expon(scale=s), []),
    "gamma": (lambda s, a: stats.gamma(a, scale=s / a), [1.7]),
    "lognormal": (lambda s, sigma: stats.lognorm(sigma, scale=s), [1.3]),
    "weibull": (lambda s, k: stats.weibull_min(k, scale=s), [0.7]),
    "lomax": (lambda s, a: stats.lomax(a, scale=s), [2.5]),
    "burr": (lambda s, c, k: stats.burr12(c, k, scale=s), [1.6, 1.4]),
    "gb2": (lambda s, a, p, q: gb2(a, p, q, scale=s), [2.0, 0.8, 1.3]),
    LogLogistic: (lambda s, c: stats.fisk(c, scale=s), [2.5]),
    InverseExponential: (lambda s: stats.invweibull(1, scale=s), []),
}
SINE = CalibratedPair(
    lambda u: u - np.sin(np.pi * u) / np.pi, lambda u: u + np.sin(np.pi * u) / np.pi
)


@dataclass
class Case:
    freq_family: object = "poisson"
    sev_family: object = "gamma"
    freq_kernel: object = field(default_factory=FGM)
    sev_kernel: object = field(default_factory=FGM)

    def __post_init__(self):
        (self.count, count_extras), (self.size, shapes) = (
            COUNTS[self.freq_family],
            SEVERITIES[self.sev_family],
        )
        self.kernels = self.freq_kernel, self.sev_kernel
        self.count_truth = np.array([1.0, 0.3, *count_extras])
        self.size_truth = np.array([5.0, -0.4, *np.log(shapes)])
        self.thetas = [0.25, *admissible_polygon(0.25, *self.kernels, coherent=True).mean(axis=0)]
        self.truth = np.array([*self.count_truth, *self.size_truth, *self.thetas])

    def __str__(self):
        return "-".join(getattr(part, "__name__", str(part)) for part in self.options.values())

    @property
    def options(self):
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def count_law(self, params, x):
        return self.count(np.exp(params[0] + params[1] * x), *params[2:])

    def size_law(self, params, x):
        return self.size(np.exp(params[0] + params[1] * x), *np.exp(params[2:]))

    def law(self, x):
        count = self.count_law(self.count_truth, x)
        count = count.frozen() if isinstance(count, Inflated) else count
        return sarmcrm.SarmanovCRM(
            count, self.size_law(self.size_truth, x), *self.thetas, *self.kernels
        )

    def book(self, size):
        """Simulated on SciPy's margins, so that none of our families makes its own test data."""
        parts = [
            [
                table.assign(x=x, policy_id=table.policy_id + x * size)
                for table in self.law(x).rvs(size, rng=x)
            ]
            for x in (0, 1)
        ]
        return [pd.concat(tables, ignore_index=True) for tables in zip(*parts)]

    def model(self, policies, claims, estimator=sarmcrm.StepwiseCRM, **options):
        arguments = {"sev_formula": "amount ~ x", "claims": claims, "on": "policy_id"}
        return estimator.from_formula("n ~ x", policies, **arguments, **self.options, **options)


CASES = [
    *(Case(freq_family=name) for name in COUNTS),
    *(Case(sev_family=name) for name in SEVERITIES if name != "gamma"),
    Case(freq_kernel=HuangKotz(2), sev_kernel=HuangKotz(3)),
    Case(freq_kernel=HuangKotz(0.6), sev_kernel=HuangKotz(0.6)),
    Case("negbin", freq_kernel=HuangKotz(2).mirror(), sev_kernel=SINE),
    Case(freq_kernel=SINE, sev_kernel=HuangKotz(2).mirror()),
]


@pytest.mark.parametrize("case", CASES, ids=str)
class TestEveryFamilyAndKernel:
    def test_density_integrates_to_one(self, case):
        policies, claims = case.book(30)
        fixed = dict(zip(case.model(policies, claims).exog_names, case.truth))
        with ignoring():
            law = case.model(policies, claims).fit(fixed=fixed).get_distribution({"x": 1})
        assert law.count.pmf(np.arange(400)).sum() == pytest.approx(1)
        t = np.linspace(-30, 35, 6001)
        for claim in (law.observed, law.conditional(4)):
            assert integrate.trapezoid(claim.pdf(np.exp(t)) * np.exp(t), t) == pytest.approx(
                1, abs=1e-7
            )
        x = np.exp([0.0, 4, 6])
        assert_allclose(law.h2(3, x, x[::-1]), case.law(1).h2(3, x, x[::-1]), rtol=1e-7)

    @pytest.mark.parametrize(
        "estimator", [sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM, sarmcrm.MarginFirstCRM]
    )
    def test_derivatives_match_numerical_ones(self, case, estimator):
        policies, claims = case.book(40)
        policies["d"] = np.where(policies.policy_id % 2, 20.0, 0.0)
        claims["amount"] = np.minimum(claims.amount + 20, 300)
        with ignoring():
            model = case.model(policies, claims, estimator, deductible="d", limit=300)
        params, sizes = case.truth[: model.nparams], [len(case.count_truth), len(case.size_truth)]
        steps = {
            sarmcrm.StepwiseCRM: [sizes[0], sizes[1] + 1, 2],
            sarmcrm.CompositeCRM: [sum(sizes) + 1],
            sarmcrm.MarginFirstCRM: [*sizes, 1],
        }[estimator]
        gradients = central_differences(lambda p: np.array(model._equations.objectives(p)), params)
        expected = gradients[np.repeat(range(len(steps)), steps), range(len(params))]
        assert_allclose(model.score(params), expected, rtol=1e-5, atol=1e-5)
        assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-7)
        numerical = central_differences(model.score, params, step=2e-4)
        assert_allclose(model.hessian(params), numerical, rtol=1e-4, atol=1e-3)

    def test_independence_matches_scipys_maximum(self, case):
        policies, claims = case.book(1000)
        results = case.model(policies, claims, order=1).fit(fixed={"theta01": 0})
        n, x = policies.n.to_numpy(), policies.x.to_numpy()
        objectives = [
            (lambda p: -case.count_law(p, x).logpmf(n).sum(), case.count_truth),
            (lambda p: -case.size_law(p, claims.x).logpdf(claims.amount).sum(), case.size_truth),
        ]
        found = [optimize.minimize(*objective, jac="3-point", tol=1e-4) for objective in objectives]
        assert_allclose(results.llf_steps, [-f.fun for f in found], rtol=0, atol=1e-5)
        assert_allclose(results.params[:-1], np.concatenate([f.x for f in found]), atol=2e-4)

    def test_a_dependent_truth_is_recovered(self, case):
        results = case.model(*case.book(6000)).fit()
        assert results.converged
        assert np.abs((results.params - case.truth) / results.bse).max() < 4
        assert results.tvalues["theta01"] > 4


@pytest.mark.parametrize("name", [name for name in SEVERITIES if isinstance(name, str)])
def test_far_tails_stay_finite_and_agree_with_the_density(name):
    family, shapes = (
        plain_model(*paper_book(size=50), sev_family=name).sev_family,
        SEVERITIES[name][1],
    )
    z = np.array([1e-200, 1e-20, 1e3, 1e9, 1e100])
    assert np.isfinite([family.logpdf(z, *shapes), family.logsf(z, *shapes)]).all()
    z = z[2:4]
    slope = (family.logsf(z * (1 - 1e-5), *shapes) - family.logsf(z * (1 + 1e-5), *shapes)) / (
        2e-5 * z
    )
    assert_allclose(np.log(slope), family.logpdf(z, *shapes) - family.logsf(z, *shapes), atol=1e-5)
