"""Warnings and progress, against what should reach a user's console or log."""

import sys

import numpy as np
import pytest

from sarmcrm.tests.books import poisson_gamma_book, quiet_fit
from sarmcrm.tests.helpers import ignoring, motor_model


def test_a_warning_points_at_the_callers_line(aliased_book):
    with ignoring(Warning):
        unfinished = motor_model(*aliased_book, formula="n ~ bs(age, df=4)").fit(maxiter=0)
    for call in (
        unfinished.relativities,
        lambda: unfinished.predict(aliased_book[0].assign(age=200)),
    ):
        with pytest.warns(Warning) as caught:
            call()
        assert {warning.filename for warning in caught} == {__file__}


def test_progress_is_never_redrawn_into_a_log(aliased_book, capsys, monkeypatch):
    monkeypatch.setattr("sarmcrm._progress._PATIENCE", 0.0)
    model = motor_model(*aliased_book, among="claims", order=1)
    model.fit().bootstrap(2, rng=0)
    assert capsys.readouterr().err == "bootstrap: 2/2\n"
    model.fit(disp=True)
    log = capsys.readouterr().err
    assert "fitting (standard errors)\n" in log
    assert "\r" not in log


def test_a_dict_of_functions_and_no_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    options = {"formula": "n ~ f(years)", "eval_env": {"f": np.log}, "order": 1}
    results = quiet_fit(poisson_gamma_book(), fit={"disp": True}, **options)
    assert len(results.bootstrap(2, 0)[2]) == 2
