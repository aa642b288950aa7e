"""Running seeded replications through joblib."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

from sarmcrm._exceptions import silenced, warn
from sarmcrm._progress import can_redraw, log_line
from sarmcrm._threads import OneBlasThread
from sarmcrm._typing import Seed

MOST_REPLICATIONS = 1_000_000


class ReplicationError(Exception):
    """One replication gave no usable result."""


@dataclass(frozen=True)
class ReplicationPlan:
    nrep: int
    rng: Seed
    n_jobs: int | None
    progress: bool

    def __post_init__(self) -> None:
        if not isinstance(self.nrep, int | np.integer) or not 2 <= self.nrep <= MOST_REPLICATIONS:
            raise ValueError(
                f"nrep must be a whole number of at least 2 and at most {MOST_REPLICATIONS:,}, "
                f"not {self.nrep!r}."
            )


def _attempt(task: Callable[[np.random.Generator], Any], entropy: int, number: int) -> Any:
    seed = np.random.SeedSequence(entropy, spawn_key=(number,))
    with OneBlasThread.held(), silenced():  # the fit has already given the data's warnings
        try:
            return task(np.random.default_rng(seed))
        except (ReplicationError, np.linalg.LinAlgError) as error:
            return ReplicationError(str(error))


def in_parallel(
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    progress: bool,
    prefer: str | None = None,
) -> list[Any]:
    """The function's result for each job's arguments, in their order."""
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", prefer=prefer)
    except ValueError:  # a backend that can only return all results at the end
        parallel = joblib.Parallel(n_jobs, prefer=prefer)
    with OneBlasThread.held():
        results = parallel(joblib.delayed(function)(*job) for job in jobs)
        outcomes = list(tqdm(results, label, len(jobs), disable=not (progress and can_redraw())))
    if progress:
        log_line(f"{label}: {len(jobs)}/{len(jobs)}")
    return outcomes


def replicate(
    task: Callable[[np.random.Generator], Any], plan: ReplicationPlan, label: str
) -> tuple[list[Any], int]:
    """The results of the replications that succeeded, and the number that failed."""
    entropy = int(np.random.default_rng(plan.rng).integers(2**63))
    jobs = [(task, entropy, number) for number in range(plan.nrep)]
    outcomes = in_parallel(_attempt, jobs, plan.n_jobs, label, plan.progress)
    results = [outcome for outcome in outcomes if not isinstance(outcome, ReplicationError)]
    failed = plan.nrep - len(results)
    if failed:
        causes = Counter(str(o) for o in outcomes if isinstance(o, ReplicationError))
        ((cause, _),) = causes.most_common(1)
        report = f"{failed} of {plan.nrep} replications failed, most often because {cause}."
        if len(results) < 2:
            raise RuntimeError(report)
        warn(f"{report} They are left out, which can bias the result.", ConvergenceWarning)
    return results, failed
