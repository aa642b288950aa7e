"""Saved results open whole: in a new process, without their data, and from every past format."""

import copy
import functools
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401  (a formula reads it)

import sarmcrm
from sarmcrm._models.saving import values
from sarmcrm._models.saving.schema import FORMAT
from sarmcrm.kernels import CalibratedPair, HuangKotz
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model, reopened
from sarmcrm.tests.probability.own_families import LogLogistic

SAVED = Path(__file__).parents[1] / "saved"
NEW = pd.DataFrame({"age": [30, 55], "region": ["town", "city"], "years": [1.0, 2.0], "cap": 9000})


def rich_fit():
    """Uses most of what format 1 can hold; its files in saved/ come from this."""
    policies, claims = sarmcrm.datasets.simulated_motor(600, rng=1)
    policies = policies.assign(holder=policies.policy_id // 3, cap=9000.0).astype(
        {"region": "category"}
    )
    policies.loc[5, "age"] = np.nan
    spline = "cr(age, df=3, constraints='center')"
    with ignoring():
        return motor_model(
            policies,
            claims.assign(amount=np.minimum(claims.amount, 9000)),
            formula="n ~ bs(age, df=4) + C(region, Sum) + center(np.log(years))",
            sev_formula=f"amount ~ {spline} + region + standardize(years)",
            limit="cap",
            freq_kernel=HuangKotz(2).mirror(),
            sev_kernel=CalibratedPair(lambda u: u**3, lambda u: (3 * u - u**3) / 2),
        ).fit(cov_type="cluster", cov_kwds={"groups": "holder"}, fixed={"freq_log_alpha": -0.5})


def richer_fit():
    """Adds what came with format 2, whose files in saved/ come from this."""
    policies, claims = sarmcrm.datasets.simulated_motor(600, rng=1)
    policies = policies.assign(weight=1 + policies.index % 2, cap=9000.0)
    amounts = claims.amount.clip(upper=9000).mask(claims.index % 9 == 0, 500)
    claims = claims.assign(amount=amounts, cause=np.resize(["fire", "theft"], len(claims)))
    with ignoring():
        return motor_model(
            policies,
            claims.rename(columns={"policy_id": "policy"}),
            sarmcrm.FullLikelihoodCRM,
            formula="n ~ bs(age, df=4) + shrink(region) + I(years - years.mean())",
            sev_formula="amount ~ cr(age, df=3, constraints='center') + cause",
            on={"policy_id": "policy"},
            limit="cap",
            freq_weights="weight",
            sev_family=sarmcrm.families.Mixture("lognormal", "gamma"),
            fixed_amounts=[500],
            among="claims",
            copula="gaussian",
        ).fit(use_t=True)


def richest_fit():
    """Adds what came with format 3, whose files in saved/ come from this."""
    policies, claims = sarmcrm.datasets.simulated_motor(600, rng=1)
    with ignoring():
        return motor_model(
            policies.assign(cap=9000.0),
            claims.assign(amount=claims.amount.clip(upper=9000)),
            formula="n ~ bs(age, df=4)",
            sev_formula="amount ~ age",
            limit="cap",
            sev_family="mixture",
            tail=sarmcrm.families.ParetoTail(0.1, (2, 6)),
            among="claims",
            sev_fit="joint",
        ).fit()


def mean_fit():
    """Adds what came with format 4, whose files in saved/ come from this."""
    policies, claims = sarmcrm.datasets.simulated_motor(600, rng=1)
    by_region = claims.merge(policies).region.map({"city": 1.5, "town": 1.0, "rural": 0.7})
    claims["amount"] *= by_region.to_numpy(float) * np.resize([1, 1, 0.02], len(claims))
    with ignoring():
        return motor_model(
            policies.assign(cap=9000.0),
            claims.assign(amount=claims.amount.clip(upper=9000)),
            formula="n ~ bs(age, df=4)",
            sev_formula="amount ~ age + shrink(region)",
            limit="cap",
            sev_family="mixture",
            tail=sarmcrm.families.ParetoTail(0.1, (2, 6)),
            among="claims",
        ).fit()


def figures(results):
    with ignoring():
        return [
            *results.params[-3:],
            results.aic,
            results.wald_test_terms().table.statistic["freq_bs(age, df=4)"],
            results.test_independence().statistic,
            *results.predict(NEW),
            *results.get_prediction(NEW, "var").se,
            results.get_distribution(NEW[:1]).aggregate().ppf(0.99),
        ]


@pytest.fixture(scope="module")
def rich():
    return rich_fit()


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_gets_the_same_results(rich, tmp_path, remove_data):
    rich.save(tmp_path / "fit.pickle", remove_data=remove_data)
    script = (
        "import statsmodels.api as sm; results = sm.load('fit.pickle'); print(results.summary());"
        "from sarmcrm.tests.models.test_saving import figures; print(*figures(results))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    *summary, numbers = run.stdout.splitlines()
    assert summary == str(rich.summary()).splitlines()
    assert_allclose(np.array(numbers.split(), dtype=float), figures(rich), rtol=1e-7)


def test_with_its_data_a_file_can_still_simulate_and_resample(rich):
    loaded = reopened(rich)
    with ignoring():
        pd.testing.assert_series_equal(loaded.predict(), rich.predict())
        assert_allclose(loaded.simulate(rng=0)[1], rich.simulate(rng=0)[1])
    assert_allclose(*(r.bootstrap(3, rng=0, progress=False)[2] for r in (loaded, rich)), atol=1e-8)


def test_without_data_a_file_is_small_and_holds_no_row(motor):
    policies, claims = (t.assign(policy_id=t.policy_id.map("secret{}".format)) for t in motor)
    results = motor_model(policies[1:], claims, orphans="drop", mismatch="recount").fit()
    results = copy.copy(results)
    results.remove_data()
    content = pickle.dumps(results)
    assert len(content) < 6000 and b"secret" not in content
    names = [
        arg for op, arg, _ in pickletools.genops(pickle.dumps(results, 2)) if op.name == "GLOBAL"
    ]
    assert set(names) <= {"sarmcrm._saved open_results", "_codecs encode"}
    for action in (results.predict, results.simulate, results.bootstrap, results.model.fit):
        with pytest.raises(ValueError, match="remove"):
            action()


@pytest.mark.parametrize("estimator", [sarmcrm.CompositeCRM, sarmcrm.MarginFirstCRM])
def test_array_models_and_own_families_are_saved(estimator):
    policies, claims = paper_book()
    with ignoring():
        results = estimator(
            policies.n,
            amounts=claims.amount,
            policy_index=claims.policy_id,
            sev_family=LogLogistic(),
        ).fit()
    loaded = reopened(results, remove_data=True)
    assert type(loaded.model) is estimator
    assert loaded.get_distribution().mean() == pytest.approx(results.predict().iloc[0])


def test_what_cannot_be_imported_later_is_reported_and_harms_nothing_else():
    class Local(LogLogistic):
        pass

    with ignoring():
        results = plain_model(*paper_book(), sev_family=Local()).fit()
    with pytest.warns(sarmcrm.SarmCRMWarning, match="Local"):
        loaded = reopened(results)
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(ImportError, match="Local"):
        loaded.predict()


def test_a_newer_format_is_refused(rich):
    opener, (_, _, state) = rich.__reduce__()
    with pytest.raises(ValueError, match=r"newer sarmcrm \(9.0.*upgrade"):
        opener(FORMAT + 1, "9.0", state)


@pytest.mark.parametrize("file_format", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", ["whole", "bare"])
def test_every_past_format_gives_the_figures_of_the_version_that_wrote_it(file_format, kind):
    loaded = sm.load(SAVED / f"format{file_format}-{kind}.pickle")
    stored = json.loads((SAVED / f"format{file_format}.json").read_text("utf-8"))
    assert list(loaded.params.index) == stored["names"]
    assert_allclose([loaded.params, loaded.bse], [stored["params"], stored["bse"]], rtol=1e-10)
    assert_allclose(figures(loaded), stored["figures"], rtol=1e-5)
    assert loaded.model.sev_fit == stored.get("sev_fit", "joint")
    assert stored["covariance"] in str(loaded.summary())
    if kind == "whole":
        assert loaded.model.loglike(loaded.params) == pytest.approx(stored["llf"], rel=1e-9)


def newest_rating():
    """Totals, a smooth, a large factor and an experience rating: the rest of format 3."""
    policies, claims = sarmcrm.datasets.simulated_renewals(300, rng=0)
    totals = np.bincount(claims.policy_id, claims.amount, len(policies))
    policies = policies.assign(total=totals, postcode=policies.policy_id % 211)
    with ignoring():
        model = sarmcrm.TotalsCRM.from_formula(
            "n ~ smooth(age) + shrink(postcode)",
            policies,
            sev_formula="total ~ age",
            sev_fit="joint",
        )
        return model.fit().experience("client", "year")


def rating_figures(rating):
    rows = pd.DataFrame({"age": [25, 60], "postcode": [3, 999], "client": [1, 2], "year": 2025})
    return [*rating.bse, *rating.predict(rows), *rating.results.get_prediction(rows).se]


def test_a_saved_rating_gives_the_figures_of_the_version_that_wrote_it():
    stored = json.loads((SAVED / "format3-rating.json").read_text("utf-8"))
    assert_allclose(rating_figures(sm.load(SAVED / "format3-rating.pickle")), stored, rtol=1e-6)


class Capped:
    def __init__(self, cap):
        self.cap = cap

    def __call__(self, x):
        return np.minimum(x, self.cap)


def squared(function):
    @functools.wraps(function)  # so the result claims the name of the function inside it
    def wrapper(x):
        return function(x) ** 2

    return wrapper


def root(x):
    return np.sqrt(x - 17)


disguised, at_most_50, floor = squared(root), Capped(50), functools.partial(np.maximum, 30)
START, YEAR = pd.Timestamp("2020-01-01"), pd.Timedelta(days=365)
BINS, CURVE = pd.IntervalIndex.from_breaks([0, 30, 50, 100]), pd.Series([1, 0.5, 2], [18, 40, 90])


@pytest.mark.parametrize(
    "term",
    [
        "disguised(age)",
        "at_most_50(age)",
        "floor(age)",
        "stats.norm.cdf(years)",
        "I((day - START) / YEAR)",
        "pd.cut(age, BINS)",
        "np.interp(age, CURVE.index, CURVE)",
        "C(period.dt.year) + zoned.dt.month",
    ],
)
def test_what_is_saved_predicts_the_same(term):
    policies, claims = paper_book(size=300)
    day = START + pd.to_timedelta(2 * policies.index, "D").to_series(policies.index)
    policies = policies.assign(age=18 + policies.index % 60, years=policies.index / 300, day=day)
    policies = policies.assign(period=day.dt.to_period("Y"), zoned=day.dt.tz_localize("UTC"))
    results = plain_model(policies, claims, formula=f"n ~ {term}", order=1, eval_env=1).fit()
    assert_allclose(reopened(results).predict(), results.predict())
    assert_allclose(reopened(results, remove_data=True).predict(policies), results.predict())


def test_a_file_names_nothing_private_of_another_library(rich):
    strings = [arg for _, arg, _ in pickletools.genops(pickle.dumps(rich)) if isinstance(arg, str)]
    assert not [text for text in strings if text.startswith("_")]


def test_copies_and_workers_keep_local_functions_and_unused_columns():
    def local(x):
        return x**2

    policies, claims = paper_book(size=300)
    policies = policies.assign(x=policies.index % 7, broker=policies.index % 30)
    results = plain_model(policies, claims, formula="n ~ local(x)", order=1, eval_env=1).fit()
    for twin in (copy.deepcopy(results), pickle.loads(pickle.dumps(results))):
        assert_allclose(twin.predict(policies), results.predict())
        assert twin.model.fit(cov_type="cluster", cov_kwds={"groups": "broker"}).converged


@pytest.mark.parametrize(
    ("names", "offset"),
    [
        ("A-DEC Y-DEC", pd.offsets.YearEnd()),
        ("2A-JUN 2Y-JUN", pd.offsets.YearEnd(2, month=6)),
        ("Q-NOV", pd.offsets.QuarterEnd(startingMonth=11)),
        ("M", pd.offsets.MonthEnd()),
        ("W-SAT", pd.offsets.Week(weekday=5)),
        ("6H 6h", pd.offsets.Hour(6)),
        ("T min", pd.offsets.Minute()),
        ("S s", pd.offsets.Second()),
        ("L ms", pd.offsets.Milli()),
        ("U us", pd.offsets.Micro()),
        ("N ns", pd.offsets.Nano()),
    ],
)
def test_periods_open_under_the_names_of_any_pandas(names, offset):
    for name in names.split():
        assert values.decode(("period", "2020-07-01", name)) == pd.Period("2020-07-01", offset)


@pytest.mark.parametrize("zone_is_kept", [True, False])
@pytest.mark.parametrize("term", ["band", "C(start)", "band.cat.codes"])
def test_zoned_levels_across_a_change_of_the_clocks(term, zone_is_kept, monkeypatch):
    policies, claims = paper_book(size=300)
    days = pd.Series(pd.date_range("2020-01-01", periods=300, tz="Europe/Paris"))
    starts = pd.Categorical(days[days.index // 100 * 100])
    policies = policies.assign(band=pd.cut(days, 3), start=starts)
    results = plain_model(policies, claims, formula=f"n ~ {term}", order=1).fit()
    if not zone_is_kept:  # as earlier versions wrote them
        encode = values.Encoder._of_pandas
        monkeypatch.setattr(
            values.Encoder,
            "_of_pandas",
            lambda self, x: encode(self, x)[:2] if isinstance(x, pd.Timestamp) else encode(self, x),
        )
    loaded = reopened(results)
    assert_allclose(loaded.predict(policies), results.predict())
    assert_allclose(loaded.rating_table().predict(policies), results.predict())
    assert_allclose(reopened(results, remove_data=True).predict(policies), results.predict())
