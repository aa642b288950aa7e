"""The shock's estimate against quadrature, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sarmcrm
from sarmcrm.tests.helpers import ignoring, reopened

LEVELS = np.array([1.0, 1.2, 0.85, 1.1, 0.9])


@pytest.fixture(scope="module")
def years():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat(np.arange(2020, 2025), 2000), "one": 1})
    table["n"] = rng.poisson(LEVELS[table.year - 2020])
    return table.assign(
        total=rng.gamma(2 * table.n, 50), date=pd.to_datetime(table.year.astype(str))
    )


def fit(table, terms="1"):
    with ignoring():
        model = sarmcrm.TotalsCRM.from_formula(f"n ~ {terms}", table, sev_formula="total ~ 1")
        return model.fit(fixed={"theta01": 0})


@pytest.mark.parametrize(("terms", "leverage"), [("1", 1 / 5), ("year", 1.1), ("C(year)", 1)])
def test_the_estimate_is_the_posterior_mean_with_the_leverage(years, terms, leverage):
    results = fit(years, terms)
    expected = results.predict().groupby(years.year).sum()
    actual = years.groupby("year").total.sum()
    logs = np.log(actual / (expected if terms == "year" else 1)).to_numpy()
    own = 1.5 * 100 / expected.to_numpy()  # (1 + 1 / shape) over the expected number of claims
    design = np.vander(np.arange(5), 2 if terms == "year" else 1)

    def density(tau):
        weights = 1 / (tau**2 + own)
        gram = design.T @ (weights[:, None] * design)
        residuals = logs - design @ np.linalg.solve(gram, design.T @ (weights * logs))
        scale = np.sqrt(weights.prod() / np.linalg.det(gram))
        return scale * np.exp(-weights @ residuals**2 / 2) * stats.halfnorm.pdf(tau, scale=0.1)

    square = integrate.quad(lambda t: t**2 * density(t), 0, 1)[0] / integrate.quad(density, 0, 1)[0]
    rows = years[:100].assign(year=2024 if terms == "C(year)" else 2025)
    with ignoring():
        table = results.risk_measures(rows, shock="year")
    assert table.attrs["shock"] == pytest.approx(np.sqrt(square * (1 + leverage)), rel=5e-3)
    assert f"{table.attrs['shock']:.3g}" in repr(table)
    assert ("prior" in repr(table)) == (terms == "year")  # a trend leaves less evidence


@pytest.mark.filterwarnings("ignore::sarmcrm.ExtrapolationWarning")
def test_the_table_says_what_it_assumed_and_a_file_remembers_the_periods(years):
    results = fit(years[years.year < 2022])
    assert "taken as independent" in repr(results.risk_measures())
    with pytest.raises(sarmcrm.NoDataError, match="as a number"):
        reopened(results, remove_data=True).aggregate(years, shock="year")
    table = results.risk_measures(shock="year")
    assert "mostly on the prior" in " ".join(table.attrs["notes"])
    assert table.naive.equals(results.risk_measures().naive)
    assert results.aggregate(shock="date").shock == table.attrs["shock"]
    loaded = reopened(results, remove_data=True)
    assert loaded.aggregate(years, shock="year").shock == table.attrs["shock"]


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        (-0.1, "between 0 and 1"),
        (10, "write 0.1"),
        (np.nan, "between"),
        (True, "a number such as"),
        ("yaer", "Did you mean 'year'"),
        ("one", "fewer than two"),
        ("total", "too many"),
    ],
)
def test_a_shock_that_has_no_meaning_is_refused(years, shock, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(years).aggregate(shock=shock)


@pytest.mark.filterwarnings("ignore::sarmcrm.ExtrapolationWarning")
def test_a_tiny_covers_trend_or_past_hardly_moves_the_shock(years):
    tiny, rows = years.assign(total=years.total / 1000), years[:100].assign(year=2025)
    alone = fit(years).aggregate(rows, shock="year").shock
    book = sarmcrm.combine({"large": fit(years), "tiny": fit(tiny, "year")})
    assert book.aggregate(rows, shock="year").shock == pytest.approx(alone, rel=0.002)
    covers = {"large": fit(years[years.year == 2024]), "tiny": fit(tiny)}
    shock = sarmcrm.combine(covers, same_policies=False).aggregate(rows, shock="year").shock
    assert shock == pytest.approx(alone * np.sqrt(2 / 1.2), rel=0.002)
