"""The two public portfolios. Expected values are from an independent implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarmcrm
from sarmcrm.tests.helpers import ignoring, notes_of

# Estimate and standard error, stepwise and then composite.
WISCONSIN = [
    (-0.9534, 0.2566, -1.0605, 0.2545),
    (0.8669, 0.0279, 0.8592, 0.0267),
    (-0.2666, 0.0352, -0.2486, 0.0355),
    (0.7483, 0.0702, 0.7510, 0.0726),
    (10.2901, 0.4902, 10.7740, 0.4907),
    (-0.1241, 0.0480, -0.1321, 0.0461),
    (-0.1940, 0.0734, -0.2478, 0.0793),
    (0.5265, 0.0302, 0.5308, 0.0319),
    (-0.8818, 0.0301, -0.8928, 0.0379),
]
TREATED = {"orphans": "drop", "mismatch": "recount"}


def wisconsin_model(
    tables, estimator=sarmcrm.StepwiseCRM, terms="LnCoverage + lnDeduct", **options
):
    options = (
        {"freq_family": "negbin", "sev_family": "lognormal", "on": ["PolicyNum", "Year"]}
        | TREATED
        | options
    )
    return estimator.from_formula(
        f"Freq ~ {terms}", tables[0], sev_formula=f"Claim ~ {terms}", claims=tables[1], **options
    )


def test_wisconsin_matches_the_reference(wisconsin):
    with ignoring():
        stepwise, composite = (
            wisconsin_model(wisconsin, e).fit() for e in (sarmcrm.StepwiseCRM, sarmcrm.CompositeCRM)
        )
    columns = list(zip(*WISCONSIN))
    for results, estimates, errors in ((stepwise, *columns[:2]), (composite, *columns[2:])):
        assert (results.nobs, results.n_claims) == (5639, 6257)
        assert_allclose(results.params[:9], estimates, atol=1e-4)
        assert_allclose(results.bse[:9], errors, rtol=0.01)
    assert_allclose(
        [*stepwise.llf_steps[:2], composite.llf],
        [-5613.723, -58537.548, -64374.658],
        rtol=0,
        atol=0.01,
    )
    assert_allclose(stepwise.params[9:], [0.9943, 0.0058], atol=1e-4)
    assert stepwise.on_boundary == ["theta12", "theta012"]


def test_wisconsin_poisson_survives_its_count_of_263(wisconsin):
    with ignoring():
        results = wisconsin_model(
            wisconsin, freq_family="poisson", freq_kernel=sarmcrm.kernels.HuangKotz(2)
        ).fit()
    assert results.converged


def test_wisconsin_deductibles_disagree(wisconsin):
    with pytest.raises(sarmcrm.DataError, match=r"'Deduct'.*26 claims"):
        wisconsin_model(wisconsin, terms="np.log(Deduct)")


@pytest.mark.parametrize(
    ("family", "theta01", "z"), [("gamma", -0.96, 11.5), ("lognormal", 0.69, 5.8)]
)
def test_fremtpl2_misfit_is_caught(fremtpl2, family, theta01, z):
    options = {"on": "IDpol", "exposure": "Exposure", "sev_family": family, "order": 1, **TREATED}
    with pytest.warns(sarmcrm.DataWarning, match="heaped"):
        model = sarmcrm.StepwiseCRM.from_formula(
            "ClaimNb ~ 1", fremtpl2[0], sev_formula="ClaimAmount ~ 1", claims=fremtpl2[1], **options
        )
    misfit = pytest.warns(sarmcrm.IdentificationWarning, match="misfit")
    with ignoring(sarmcrm.BalanceWarning), misfit:
        results = model.fit()
    assert results.params["theta01"] == pytest.approx(theta01, abs=0.01)
    with ignoring():  # the reference z takes step 1 as known
        known_counts = model.fit(fixed={"freq_Intercept": results.params["freq_Intercept"]})
    assert abs(known_counts._estimates.misfit_z) == pytest.approx(z, abs=0.1)


@pytest.mark.filterwarnings("ignore::sarmcrm.BalanceWarning")  # a lognormal misses these claims
def test_wisconsin_among_claims_matches_the_reference(wisconsin):
    stepwise = wisconsin_model(wisconsin, among="claims").fit()
    assert_allclose(stepwise.params[4:9], [8.5137, -0.0968, -0.0534, 0.4928, -0.9743], atol=2e-4)
    assert_allclose(stepwise.bse[4:9], [0.3761, 0.0476, 0.0567, 0.0298, 0.0367], rtol=0.01)
    assert stepwise.llf_steps[1] == pytest.approx(-58283.995, abs=0.01)
    assert "copula='gaussian'" in notes_of(stepwise)
    full = wisconsin_model(
        wisconsin, sarmcrm.FullLikelihoodCRM, among="claims", copula="gaussian"
    ).fit()
    estimates = [-0.7693, 0.8728, -0.2936, 0.7535, 6.3862, -0.1004, 0.2666, 0.3930, -0.3886, 0.3680]
    errors = [0.2399, 0.0278, 0.0332, 0.0699, 0.2267, 0.0239, 0.0350, 0.0185, 0.0213, 0.0364]
    assert np.abs((full.params - estimates) / errors).max() < 0.05
    assert_allclose(full.bse, errors, rtol=0.01)
    assert full.llf == pytest.approx(-63003.929, abs=0.01)


def fremtpl2_among_claims(tables, **options):
    with ignoring(sarmcrm.DataWarning, sarmcrm.BalanceWarning):
        return sarmcrm.StepwiseCRM.from_formula(
            "ClaimNb ~ np.log(BonusMalus) + DrivAge + np.log(Density)",
            tables[0],
            sev_formula="ClaimAmount ~ DrivAge + np.log(BonusMalus)",
            claims=tables[1],
            on="IDpol",
            exposure="Exposure",
            freq_family="negbin",
            among="claims",
            order=1,
            **TREATED | options,
        ).fit()


@pytest.mark.parametrize(
    ("family", "theta01", "balance"), [("gamma", 0.341, 1.0), ("burr", 0.129, 0.69)]
)
def test_fremtpl2_among_claims_matches_the_reference(fremtpl2, family, theta01, balance):
    results = fremtpl2_among_claims(fremtpl2, sev_family=family)
    assert results.params["theta01"] == pytest.approx(theta01, abs=0.002)
    assert results.balance == pytest.approx(balance, abs=0.01)


def test_fremtpl2_mixture_prices_its_layers(fremtpl2):
    results = fremtpl2_among_claims(
        fremtpl2, sev_family="mixture", fixed_amounts="auto", sev_fit="joint"
    )
    assert list(results.fixed_amounts.index) == [602, 1128, 1128.12, 1172, 1204]
    assert results.params["theta01"] == pytest.approx(0.114, abs=0.01)
    assert_allclose(results.layer_costs([2500, 15_000, 150_000]).limited_ratio[:3], 1, atol=0.02)


ADVICE = {
    "among": "claims",
    "freq_family": "negbin",
    "sev_family": "mixture",
    "fixed_amounts": "auto",
    "tail": "pareto",
    **TREATED,
}
RAW_BOOKS = {
    "fremtpl2": ("ClaimNb", "ClaimAmount", "np.log(BonusMalus)", "IDpol", {"exposure": "Exposure"}),
    "wisconsin": ("Freq", "Claim", "LnCoverage + lnDeduct", ["PolicyNum", "Year"], {}),
    "pg16": (
        "ClaimNb",
        "ClaimCharge",
        "VehiclAge",
        ["PolicyID", "LicNb", "Year", "BeginDate", "EndDate"],
        {"exposure": "Exposure", "nonpositive": "drop"},
    ),
}


@pytest.mark.parametrize("name", RAW_BOOKS)
def test_the_readmes_advice_takes_a_real_book_to_capital(request, name):
    (policies, claims), (count, amount, terms, on, options) = (
        request.getfixturevalue(name),
        RAW_BOOKS[name],
    )
    with ignoring():
        results = sarmcrm.StepwiseCRM.from_formula(
            f"{count} ~ {terms}",
            policies,
            sev_formula=f"{amount} ~ {terms}",
            claims=claims,
            on=on,
            **ADVICE,
            **options,
        ).fit()
        total = results.aggregate(limit=claims[amount].max())
        balance = total.mean() / (results.resid + results.fittedvalues).sum()
        of_counts = results.predict(which="count").sum() / results.n_claims
    assert balance / of_counts == pytest.approx(1, abs=0.15)
    # Wisconsin's counts are not log-linear in the coverage, and a negative binomial shows it.
    assert ("frequency is the cause" in notes_of(results)) == (abs(of_counts - 1) > 0.05)
    assert total.mean() < total.ppf(0.995) < 2 * total.mean()
