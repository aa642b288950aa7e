import numpy as np
import pytest

from sarmcrm.tests.books import shrunk_fit, thin_book
from sarmcrm.tests.helpers import reopened


def test_the_statistic_is_the_one_worked_out_by_hand():
    policies, claims, _ = thin_book(12, 1500, 0.3)
    results = shrunk_fit(policies, claims, sev_formula="amount ~ 1")
    params = results.params
    scores = policies.n - np.exp(params.freq_Intercept + params.freq_x * policies.x)
    totals, own, fourths = ((scores**k).groupby(policies.make).sum().to_numpy() for k in (1, 2, 4))
    projection = np.eye(12) - np.outer(own, np.ones(12)) / own.sum()
    weights = np.linalg.eigvalsh(projection @ np.diag(own) @ projection.T)
    variance = 2 * np.sum(weights**2) * (1 - fourths.sum() / np.sum(own**2))
    z = (np.sum((projection @ totals) ** 2) - weights.sum()) / np.sqrt(variance)
    df = round(weights.sum() ** 2 / np.sum(weights**2))
    for fit in results, reopened(results, remove_data=True):
        row = fit.wald_test_terms().table.loc["freq_shrink(make)"]
        assert row.df_constraint == df
        assert row.statistic == pytest.approx(df + z * np.sqrt(2 * df), rel=1e-6)


@pytest.mark.parametrize("sev_fit", ["joint", "mean"])
def test_it_sees_an_effect_on_thin_levels_and_not_noise(sev_fit):
    def pvalues(spread):
        results = shrunk_fit(*thin_book(300, 5000, spread)[:2], sev_fit=sev_fit)
        return results.wald_test_terms().table.pvalue.filter(like="shrink")

    assert (pvalues(0.25) < 1e-3).all()
    assert (pvalues(0.0) > 1e-3).all()
