"""The table of what each estimator supports, against what it does when asked."""

import pytest

import sarmcrm
from sarmcrm._estimation.estimators import ESTIMATORS
from sarmcrm._estimation.support import SUPPORT, Feature
from sarmcrm.families import ParetoTail
from sarmcrm.tests.books import heavy_book, poisson_gamma_book, quiet_fit, tail_model, totals_model
from sarmcrm.tests.helpers import ignoring, paper_book, plain_model


@pytest.mark.parametrize("feature", Feature)
@pytest.mark.parametrize("key", [key for key in ESTIMATORS if key != "totals"])
def test_the_table_of_support_is_true(key, feature):
    options = {
        Feature.AMONG_CLAIMS: {"among": "claims"},
        Feature.GAUSSIAN: {"copula": "gaussian"},
        Feature.TAIL: {"tail": "pareto", "among": "claims"},
        Feature.MEAN_FIT: {"sev_fit": "mean", "among": "claims"},
        Feature.SINGLE_CLAIM: {"limit": 30.0, "deductible": 1e-3, "sev_family": "mixture"},
        Feature.OTHER_LAWS: {"sev_family": "lognormal"},
        Feature.LATER_STEPS: {"pairs": "first"},
        Feature.NONROBUST: {"fit": {"cov_type": "nonrobust"}},
        Feature.BY_CLAIM: {"fit": {"cov_type": "claim"}},
    }.get(feature, {})
    tables, support = poisson_gamma_book(1500 if feature is Feature.TAIL else 300), SUPPORT[key]
    estimator = getattr(sarmcrm, support.model)

    def use():
        results = quiet_fit(tables, estimator, **{"among": "policies"} | options)
        if feature is Feature.RATIO_TEST:
            with ignoring():
                quiet_fit(tables, estimator, among="policies", formula="n ~ x").compare_lr_test(
                    results
                )
        return results.aic if feature is Feature.CRITERION else None

    if feature not in support.lacks:
        use()
        return
    with pytest.raises((ValueError, TypeError, NotImplementedError)) as caught:
        use()
    assert support.lacks[feature] in str(caught.value)


@pytest.mark.parametrize(
    ("feature", "use"),
    [
        (Feature.AMONG_POLICIES, lambda t, r: totals_model(t, among="policies")),
        (Feature.GAUSSIAN, lambda t, r: totals_model(t, copula="gaussian")),
        (Feature.OTHER_LAWS, lambda t, r: totals_model(t, sev_family="lognormal")),
        (Feature.TAIL, lambda t, r: totals_model(t, tail="pareto")),
        (Feature.SINGLE_CLAIM, lambda t, r: totals_model(t, sev_family="mixture")),
        (Feature.SINGLE_CLAIM, lambda t, r: totals_model(t, deductible=100)),
        (Feature.SINGLE_CLAIM, lambda t, r: r.predict(t, limit=100)),
        (Feature.SINGLE_CLAIM, lambda t, r: r.validate(t, limit=100)),
        (Feature.CLAIM_CHECKS, lambda t, r: r.layer_costs()),
        (Feature.CLAIM_CHECKS, lambda t, r: r.quantile_residuals()),
        (Feature.LATER_STEPS, lambda t, r: totals_model(t, order=2)),
        (Feature.BY_CLAIM, lambda t, r: r.model.fit(cov_type="claim")),
        (Feature.CRITERION, lambda t, r: r.aic),
    ],
)
def test_what_needs_single_claims_is_refused(totals_table, totals_fit, feature, use):
    with pytest.raises((ValueError, TypeError, NotImplementedError)) as caught:
        use(totals_table, totals_fit)
    assert SUPPORT["totals"].lacks[feature] in str(caught.value)


def test_the_composite_refuses_with_the_reason():
    with pytest.raises(ValueError, match=r"among claims there is none.*StepwiseCRM"):
        plain_model(*paper_book(), sarmcrm.CompositeCRM, among="claims")
    with pytest.raises(ValueError, match="among must be"):
        plain_model(*paper_book(), among="claimants")


def test_what_cannot_have_a_tail_is_refused(pareto_book):
    with pytest.raises(ValueError, match="among='claims'"):
        tail_model(*pareto_book, among="policies")
    for estimator in (sarmcrm.FullLikelihoodCRM, sarmcrm.CompositeCRM):
        with pytest.raises(ValueError, match=r"cannot take.*StepwiseCRM"):
            plain_model(*pareto_book, estimator, among="claims", tail="pareto")
    with pytest.raises(sarmcrm.DataError, match="at least 100 claims"):
        tail_model(*heavy_book(80))
    with pytest.raises(sarmcrm.DataError, match="another share"):
        tail_model(*pareto_book, tail=ParetoTail(share=0.001))
    with pytest.raises(sarmcrm.DataError, match="pass limit="):
        tail_model(
            pareto_book[0], pareto_book[1].assign(amount=pareto_book[1].amount.clip(upper=20_000))
        )
    with pytest.raises(ValueError, match="cannot be fixed"):
        tail_model(*pareto_book).fit(fixed={"sev_log_tail_threshold": 1})
