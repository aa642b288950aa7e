"""Running seeded replications through joblib."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sarmcrm._exceptions import DataWarning, warn
from sarmcrm._typing import Seed


class ReplicationError(Exception):
    """One replication gave no usable result."""


@dataclass(frozen=True)
class Run:
    nrep: int
    rng: Seed
    n_jobs: int | None
    progress: bool


def _attempt(task: Callable[[np.random.Generator], Any], seed: np.random.SeedSequence) -> Any:
    # One BLAS thread everywhere, so that rounding cannot depend on the number of workers.
    with threadpool_limits(1):
        try:
            return task(np.random.default_rng(seed))
        except (ReplicationError, np.linalg.LinAlgError) as error:
            return ReplicationError(str(error))


def replicate(
    task: Callable[[np.random.Generator], Any], run: Run, label: str
) -> tuple[list[Any], int]:
    """The results of the replications that succeeded, and the number that failed."""
    if not isinstance(run.nrep, int | np.integer) or run.nrep < 2:
        raise ValueError(f"nrep must be a whole number of at least 2, not {run.nrep!r}.")
    entropy = int(np.random.default_rng(run.rng).integers(2**63))
    jobs = (
        joblib.delayed(_attempt)(task, s) for s in np.random.SeedSequence(entropy).spawn(run.nrep)
    )
    try:
        parallel = joblib.Parallel(run.n_jobs, return_as="generator")
    except ValueError:  # a backend that can only return all results at the end
        parallel = joblib.Parallel(run.n_jobs)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", DataWarning)  # the fit has already given these
        outcomes = list(tqdm(parallel(jobs), label, run.nrep, disable=not run.progress))
    results = [outcome for outcome in outcomes if not isinstance(outcome, ReplicationError)]
    failed = run.nrep - len(results)
    if failed:
        causes = Counter(str(o) for o in outcomes if isinstance(o, ReplicationError))
        ((cause, _),) = causes.most_common(1)
        report = f"{failed} of {run.nrep} replications failed, most often because {cause}."
        if len(results) < 2:
            raise RuntimeError(report)
        warn(f"{report} They are left out, which can bias the result.", ConvergenceWarning)
    return results, failed
