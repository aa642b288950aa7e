"""The two standard models, the paper's book, and small tools that many tests use."""

import io
import pickle
import warnings
from contextlib import contextmanager

import numpy as np
from scipy import stats

import sarmcrm

QUIET = {"progress": False, "rng": 0}
PREDICTED_QUANTITIES = ["mean", "var", "count", "severity", "observed", "claimant"]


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


def plain_model(policies, claims, estimator=sarmcrm.StepwiseCRM, **changes):
    arguments = {"formula": "n ~ 1", "sev_formula": "amount ~ 1", "on": "policy_id"}
    return estimator.from_formula(data=policies, claims=claims, **arguments | changes)


def reopened(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return pickle.loads(file.getvalue())


def replication_generators(nrep):
    """The random numbers that each replication gets from rng=0."""
    entropy = int(np.random.default_rng(0).integers(2**63))
    return map(np.random.default_rng, np.random.SeedSequence(entropy).spawn(nrep))


def notes_of(results):
    return " ".join((results.summary().extra_txt or "").split())


def assert_mean(sample, expected):
    """Within four standard errors, which a right value misses once in 16,000 times."""
    assert abs(np.mean(sample) - expected) < 4 * stats.sem(sample), (np.mean(sample), expected)


def paper_book(mu=2, thetas=(0.36, 0.36, 0), size=3000, rng=0, severity=None):
    law = sarmcrm.SarmanovCRM(stats.poisson(mu), severity or stats.gamma(2), *thetas)
    return law.rvs(size, rng=rng)


def central_differences(function, x, step=1e-5):
    """The Jacobian, with the derivative's index last."""
    x = np.asarray(x, dtype=float)
    moves = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves], axis=-1)


def influence_of_steps(steps, x):
    """Each unit's influence on x, by numerical derivatives. Its squares add up to the sandwich.

    A step is a function from x to each unit's objective, and the positions that it estimates.
    The second item is Newton's move from x, which is 0 if x solves all the steps.
    """

    def scores(x):
        return np.hstack([central_differences(f, x, 1e-4)[:, own] for f, own in steps])

    jacobian = central_differences(lambda x: scores(x).sum(axis=0), x, 1e-4)
    influence = -np.linalg.solve(jacobian, scores(x).T).T
    return influence, influence.sum(axis=0)


def with_prefix(series, prefix):
    """The entries whose names start with the prefix, named without it."""
    return series[series.index.str.startswith(prefix)].rename(lambda name: name[len(prefix) :])
