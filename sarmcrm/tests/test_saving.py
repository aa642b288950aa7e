"""Saved results open whole: in a new process, without their data, and from every past format."""

import copy
import io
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

import sarmcrm
from sarmcrm._models.saving.schema import FORMAT
from sarmcrm.kernels import CalibratedPair, HuangKotz
from sarmcrm.tests.helpers import ignoring, motor_model, paper_book, plain_model
from sarmcrm.tests.test_families import LogLogistic

SAVED = Path(__file__).parent / "saved"
NEW = pd.DataFrame({"age": [30, 55], "region": ["town", "city"], "years": [1.0, 2.0], "cap": 9000})


def rich_fit():
    """Uses most of what a file can hold; the files in saved/ come from it."""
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


def reopened(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return pickle.loads(file.getvalue())


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_gets_the_same_results(rich, tmp_path, remove_data):
    rich.save(tmp_path / "fit.pickle", remove_data=remove_data)
    script = (
        "import statsmodels.api as sm; results = sm.load('fit.pickle'); print(results.summary());"
        "from sarmcrm.tests.test_saving import figures; print(*figures(results))"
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
def test_every_past_format_opens(rich, file_format, kind):
    loaded = sm.load(SAVED / f"format{file_format}-{kind}.pickle")
    assert_allclose(figures(loaded), figures(rich), rtol=1e-4, atol=1e-5)
    assert list(loaded.params.index) == list(rich.params.index)
    assert "cluster (201 groups)" in str(loaded.summary())
    if kind == "whole":
        with ignoring():
            assert_allclose(
                loaded.model.fit(fixed={"freq_log_alpha": -0.5}).params, rich.params, atol=1e-4
            )
