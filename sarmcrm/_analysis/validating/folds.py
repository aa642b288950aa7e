"""Cross-validation: dealing policies into folds, and joining what each fold predicted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.resampling.parallel import in_parallel
from sarmcrm._analysis.validating.hold_out import HoldOut
from sarmcrm._analysis.validating.measures import Outcomes
from sarmcrm._analysis.validating.scores import Scores
from sarmcrm._data.report import Entry
from sarmcrm._data.rows import counted
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._data.tables.raw import RawTables
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._exceptions import about, silenced, warn
from sarmcrm._threads import OneBlasThread
from sarmcrm._typing import Array, Seed


class Plan(NamedTuple):
    """The keywords of ``cross_validate``."""

    folds: int
    groups: Any
    rng: Seed
    limit: float | None
    n_jobs: int | None
    progress: bool
    annual: Mapping[str, Any]


class _Fold(NamedTuple):
    scores: Scores
    at_base: int  # policies with a level that the fold's fit never saw
    has_failed: bool


def deal(codes: Array, claims: Array, folds: int, rng: np.random.Generator) -> Array:
    """Each policy's fold. Clusters are dealt in order of their claims, so each fold has some."""
    by_cluster = np.bincount(codes, claims)
    is_count = isinstance(folds, int | np.integer) and not isinstance(folds, bool)
    if not is_count or not 2 <= folds <= len(by_cluster):
        raise ValueError(
            f"folds must be a whole number from 2 to the {len(by_cluster):,} policies or groups, "
            f"not {folds!r}."
        )
    shuffled = rng.permutation(len(by_cluster))
    order = shuffled[np.argsort(-by_cluster[shuffled], kind="stable")]
    rounds = rng.permuted(np.tile(np.arange(folds), (-(-len(order) // folds), 1)), axis=1)
    fold = np.empty(len(order), np.intp)
    fold[order] = rounds.ravel()[: len(order)]
    return fold[codes]


def _one_fold(
    fit: Callable[[RawTables], FittedModel], raw: RawTables, fold: Array, number: int, plan: Plan
) -> _Fold:
    with OneBlasThread.held(), silenced(), about(f"Fold {number + 1}"):
        fitted = fit(raw.only((fold != number) & (fold >= 0)))
        test = raw.only(fold == number)
        claims = fitted.layout.spec.estimator.amounts.as_the_users(test.claims)
        hold_out = HoldOut(fitted, test.policies.frame, claims, plan.limit, "base", plan.annual)
        scores = hold_out.scores()
        is_unseen = np.zeros(len(scores.policies), bool)
        for formula in (fitted.reader.count, fitted.reader.severity):
            for factor in formula.factors.values():
                if factor.levels and not factor.shrunk and factor.reads_only_from(scores.policies):
                    is_unseen |= factor.values(scores.policies) < 0
    scores = replace(scores, positions=np.flatnonzero(fold == number)[scores.positions])
    at_base = int(scores.outcomes.weights @ is_unseen)
    return _Fold(scores, at_base, bool(fitted.estimates.failures))


def out_of_fold(
    fit: Callable[[RawTables], FittedModel],
    raw: RawTables,
    tables: FittedTables,
    entries: tuple[Entry, ...],
    plan: Plan,
) -> Scores:
    """`tables` and `entries` are what the whole of `raw` gave when it was cleaned."""
    data, clustering = tables.portfolio, Clustering()
    codes = np.arange(len(data.counts))
    if plan.groups is not None:
        codes = tables.cluster_codes(plan.groups)
        clustering = Clustering("cluster", codes)
    kept = tables.kept[raw.subset.policies] if raw.subset else tables.kept
    fold = np.full(len(kept), -1)
    fold[kept] = deal(
        codes, data.counts * data.weights, plan.folds, np.random.default_rng(plan.rng)
    )
    jobs = [
        (fit, raw, fold, number, plan._replace(groups=None, rng=None))
        for number in range(plan.folds)
    ]
    # NumPy does the work, so threads share it without the time to start and to feed processes.
    folds = in_parallel(_one_fold, jobs, plan.n_jobs, "folds", plan.progress, prefer="threads")

    parts = [part.scores for part in folds]
    order = np.argsort(np.concatenate([part.positions for part in parts]))

    def joined(values: list[Mapping[str, Any]]) -> dict[str, Array]:
        names = [name for name, first in values[0].items() if isinstance(first, np.ndarray)]
        return {name: np.concatenate([own[name] for own in values])[order] for name in names}

    notes = [f"Each policy is priced by a fit to the other {plan.folds - 1} of {plan.folds} folds."]
    if at_base := sum(part.at_base for part in folds):
        notes.append(
            f"{counted(at_base, 'policy')} had a level that the other folds lacked, and got the "
            "price of the level with the most exposure."
        )
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        numbers = [str(k) for k, part in enumerate(parts, 1) if note in part.notes]
        notes.append(note if len(numbers) == plan.folds else f"Fold {', '.join(numbers)}: {note}")
    if failed := sum(part.has_failed for part in folds):
        notes.append(
            f"The fit did not converge in {counted(failed, 'fold')}, so do not rely on this."
        )
        warn(notes[-1], ConvergenceWarning)
    return Scores(
        tables.policies,
        np.flatnonzero(tables.kept),
        Outcomes(clustering=clustering, **joined([part.outcomes._asdict() for part in parts])),
        joined([part.premiums for part in parts]),
        joined([part.log_scores for part in parts]),
        entries,
        notes,
        np.empty(0, np.intp),
        len(tables.kept),
    )
