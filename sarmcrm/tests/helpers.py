"""Books and models that several test modules use."""

import warnings
from contextlib import contextmanager

import numpy as np
from scipy import stats

import sarmcrm


@contextmanager
def ignoring(*categories):
    with warnings.catch_warnings():
        for category in categories or [sarmcrm.SarmCRMWarning]:
            warnings.simplefilter("ignore", category)
        yield


def motor_model(policies, claims, estimator=sarmcrm.StepwiseCRM, **changes):
    arguments = {
        "formula": "n ~ age + C(region)",
        "sev_formula": "amount ~ age + C(region)",
        "on": "policy_id",
        "exposure": "years",
        "freq_family": "negbin",
    }
    return estimator.from_formula(data=policies, claims=claims, **arguments | changes)


def plain_model(policies, claims, estimator=sarmcrm.StepwiseCRM, **options):
    return estimator.from_formula(
        "n ~ 1", policies, sev_formula="amount ~ 1", claims=claims, on="policy_id", **options
    )


def paper_book(mu=2, thetas=(0.36, 0.36, 0), size=3000, rng=0, severity=None):
    law = sarmcrm.SarmanovCRM(stats.poisson(mu), severity or stats.gamma(2), *thetas)
    return law.rvs(size, rng=rng)


def central_differences(function, x, step=1e-5):
    """The Jacobian, with the derivative's index last."""
    x = np.asarray(x, dtype=float)
    moves = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves], axis=-1)
