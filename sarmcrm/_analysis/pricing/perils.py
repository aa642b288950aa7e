"""The mix of kinds of claim on each policy, over which its price is averaged.

All policies share the same ground-up shares to begin with, and a deductible hides more of some
kinds than of others. The mix is then tilted towards the larger or the smaller kinds, until their
mean size is the one that a regression on the rating variables gives. That regression has a log
link, so relativities multiply as they do without perils.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from sarmcrm._analysis.laws import Predictor, severity_law
from sarmcrm._analysis.pricing.kinds import Kinds, find_kinds, with_values
from sarmcrm._data.design.matrix import Design
from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import CONSTANT, Formula
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows, listed
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._estimation.fit import Estimates, fit
from sarmcrm._estimation.independent import glm_specification
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.optimisation.search import Options
from sarmcrm._estimation.parameters import SEVERITY, TAIL, ParameterLayout
from sarmcrm._exceptions import silenced
from sarmcrm._typing import Array

_SAME_SIZE = 2e-3  # kinds whose log sizes spread less than this cost the same in any mix
_LEAST_SHARE = 1e-12


class PerilMix(NamedTuple):
    """One row of claim-level values for each kind of claim, and each kind's ground-up share.

    Without a `regression`, every policy has those shares.
    """

    kinds: pd.DataFrame
    shares: Array
    offsets: Array
    log_sizes: Array
    regression: Estimates | None = None


class Shares(NamedTuple):
    """Each kind's share on each row, and its derivative in the predictor of the regression."""

    values: Array
    slopes: Array


def regression_layout(formula: Formula) -> ParameterLayout:
    """A gamma regression. It has a count side only because every model has one."""
    return ParameterLayout(glm_specification(), CONSTANT, formula)


def _rating_blocks(reader: RowReader) -> Iterator[tuple[Formula, Block]]:
    """The terms of both formulas that describe a policy, each set of columns once."""
    covered: set[frozenset[object]] = set()
    for formula in (reader.count, reader.severity):
        own = set()
        for block in formula.blocks:
            factors = [formula.factors[code] for code in block.factors]
            columns = frozenset(formula.columns_read_by(block))
            is_usable = block.width and columns and all(factor.by_row for factor in factors)
            if is_usable and columns not in covered and not columns & set(reader.claim_columns):
                own.add(columns)
                yield formula, block.unconstrained()  # the mix may move either way
        covered |= own


def _rating_formula(reader: RowReader, rows: Rows) -> tuple[Formula, Design]:
    """Those terms as one formula, less any number that earlier ones already account for."""
    factors: dict[str, Factor] = {}
    values: dict[str, Array] = {}
    blocks = list(CONSTANT.blocks)
    numbers = np.ones((len(rows), 1))
    for formula, block in _rating_blocks(reader):
        own = {code: formula.factors[code] for code in block.factors}
        own_values = {code: factor.values(rows) for code, factor in own.items()}
        if all(contrast is None for contrast in block.contrasts):
            alone = Formula("", own, (block,), ("",) * block.width)
            wider = np.hstack([numbers, alone.design_from(own_values, len(rows)).to_array()])
            norms = np.linalg.norm(wider, axis=0) + 1e-300
            cosines = wider.T @ wider / norms / norms[:, None]
            if np.linalg.eigvalsh(cosines)[0] < 1e-10:  # the columns are collinear, up to rounding
                continue
            numbers = wider
        factors |= own
        values |= own_values
        # Every factor is shrunk, so that a rating variable moves the mix only on good evidence.
        is_penalised = block.is_penalised or any(c is not None for c in block.contrasts)
        blocks.append(replace(block, term=f"{len(blocks)} {block.term}", is_penalised=is_penalised))
    width = sum(block.width for block in blocks)
    names = tuple(map(str, range(width)))
    formula = Formula("", factors, tuple(blocks), names)
    return formula, formula.design_from(values, len(rows))


def _chances_of_being_seen(
    layout: ParameterLayout, params: Array, reader: RowReader, rows: Rows, kinds: Kinds
) -> Array:
    """For each kind and row, the chance that a loss exceeds the deductible."""
    if "deductible" not in reader.inputs.columns:
        return np.ones((len(kinds.values), 1))
    chances = []
    for kind, extra in enumerate(kinds.offsets):
        claims = with_values(rows, kinds.values, kind, reader.peril_columns)
        offset = reader.inputs.read("sev_offset", claims)
        deductible = reader.inputs.read("deductible", claims)
        predictor = Predictor(reader.severity.design(claims), offset + extra)
        chances.append(severity_law(layout, params, predictor, deductible, np.inf).chance_seen)
    return np.array(chances)


def _ground_up_shares(claims: Array, seen: Array, weights: Array) -> Array:
    """The shares under which each kind's expected number of seen `claims` is its actual one."""
    shares = claims / claims.sum()
    if seen.shape[1] == 1:  # no deductible, or only one policy to learn from
        return shares
    for _ in range(500):  # each round is an EM step, so it can only raise the likelihood
        updated = claims / (seen @ (weights / (shares @ seen)))
        updated /= updated.sum()
        if np.allclose(updated, shares, rtol=1e-9, atol=0):
            break
        shares = updated
    return shares


@silenced()
def fit_mix(
    layout: ParameterLayout,
    params: Array,
    reader: RowReader,
    tables: FittedTables,
    clustering: Clustering,
    follows_the_policy: bool = True,
) -> PerilMix:
    data = tables.portfolio
    kinds = find_kinds(reader, tables, params[layout.slices[SEVERITY]])
    claims = kinds.members.T @ data.claim_weights
    mix = PerilMix(kinds.values, claims / claims.sum(), kinds.offsets, kinds.log_sizes)
    if not follows_the_policy or np.ptp(kinds.log_sizes) < _SAME_SIZE:
        return mix

    claimants = tables.policies.take(data.claimants)
    seen = _chances_of_being_seen(layout, params, reader, claimants, kinds)
    shares = _ground_up_shares(claims, seen, (data.weights * data.claim_rows)[data.claimants])
    sizes = np.exp(kinds.log_sizes - kinds.log_sizes.max())
    untilted = np.broadcast_to((shares * sizes) @ seen / (shares @ seen), len(claimants))

    regression = _regress_sizes(reader, tables, clustering, kinds.members @ sizes, untilted)
    if regression.failures:
        raise ValueError(
            f"The mix of {reader.peril_columns} could not be fitted ({regression.failures[0]}). "
            "Give those columns in the rows to price, or leave them out of sev_formula."
        )
    return mix._replace(shares=shares, regression=regression)


def _regress_sizes(
    reader: RowReader, tables: FittedTables, clustering: Clustering, sizes: Array, untilted: Array
) -> Estimates:
    """A gamma regression of the `sizes` of the claims' kinds on their policies' rating variables.

    Its offset is the log of each claimant's `untilted` mean size.
    """
    data = tables.portfolio
    formula, design = _rating_formula(reader, tables.policies.take(data.claimants))
    claimants = data.take(data.claimants)
    book = Portfolio(
        counts=claimants.counts,
        count_design=Design.from_array(np.ones((len(claimants.counts), 1))),
        count_offset=0.0,
        policy=claimants.policy,
        amounts=sizes,
        severity_design=design.take(claimants.policy),
        severity_offset=np.log(untilted)[claimants.policy],
        weights=claimants.weights,
    )
    if clustering.codes is not None:
        clustering = replace(clustering, codes=clustering.codes[data.claimants])
    else:
        clustering = Clustering()
    options = Options({"theta01": 0.0})
    by_policy = fit(regression_layout(formula), book, options, clustering)
    without_terms = replace(book, severity_design=Design.from_array(np.ones((len(sizes), 1))))
    constant = fit(regression_layout(CONSTANT), without_terms, options, clustering)

    # Rating variables that the BIC does not support would only add noise to every premium.
    gain = 2 * (by_policy.objectives[1] - constant.objectives[1])
    extra = by_policy.effective_parameters - constant.effective_parameters
    is_supported = extra > 0 and gain > np.log(data.claim_total) * extra
    if is_supported or by_policy.failures:
        return by_policy
    return _without_effects(by_policy, constant)


def _without_effects(by_policy: Estimates, constant: Estimates) -> Estimates:
    """The constant mix, with errors that allow for the effects being real after all.

    Its mean squared error is the full regression's covariance, plus the square of their gap.
    """
    at = by_policy.layout.slices[SEVERITY]
    params = by_policy.params.copy()
    params[at] = 0
    params[at.start] = constant.params[at.start]
    gap = (by_policy.params - params)[by_policy.cov.partition.rest]
    cov = replace(by_policy.cov, rest=by_policy.cov.rest + np.outer(gap, gap))
    return replace(by_policy, params=params, cov=cov, released_cov=cov)


def misfit_of_perils(
    layout: ParameterLayout, params: Array, reader: RowReader, tables: FittedTables
) -> str:
    """The text of a warning, where one fit cannot price all the perils."""
    names = [name for name in reader.peril_columns if reader.severity.takes_as_labels(name)]
    if not names:
        return ""
    kind = tables.claims.frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    advice = "Fit each peril by itself, and add them up with sarmcrm.combine()."
    for block in reader.severity.blocks:
        columns = set(reader.severity.columns_read_by(block))
        if kind.max() > 1 and columns & set(names) and columns - set(reader.claim_columns):
            return (
                f"With {block.term!r} the perils' order of size can differ between policies, and "
                f"one mix of three or more perils cannot follow that. Some premiums may be 20% "
                f"off. {advice}"
            )
    data = tables.portfolio
    # A gamma without a tail gets each peril's mean right, whatever their shapes.
    is_plain_gamma = layout.spec.severity_family.name == "gamma" and not layout.side(TAIL)
    if is_plain_gamma or np.any(data.deductible):
        return ""
    # If the perils share one shape, each has its due share of the claims that are far above scale.
    log_scales = data.severity_design.times(params[layout.slices[SEVERITY]]) + data.severity_offset
    residuals = np.log(data.amounts) - log_scales
    is_extreme = residuals > np.quantile(residuals, 0.99)
    shares, found = np.bincount(kind) / len(kind), np.bincount(kind, is_extreme)
    chances = stats.binom.sf(found - 1, is_extreme.sum(), shares)
    if np.any((chances < 1e-5 / len(shares)) & (found > 1.5 * shares * is_extreme.sum())):
        return (
            f"Some kinds of {listed(names)} have a much heavier tail than others, but one fit "
            f"gives them one shape, which can leave the premiums 10 to 50% short. {advice}"
        )
    return ""


def tilted_shares(mix: PerilMix, seen: Array, predictor: Array) -> Shares:
    """The shares, proportional to share * seen * size^t, whose mean size the predictor gives.

    That mean lies between the smallest and the largest size. Its logit in that range is close to
    a straight line in t, and is one for two kinds, so Newton's method needs few steps.
    """
    log_sizes = (mix.log_sizes - mix.log_sizes.max())[:, None]
    sizes = np.exp(log_sizes)
    positions = (sizes - sizes.min()) / np.ptp(sizes)
    log_base = np.log(mix.shares[:, None] * seen) + np.zeros(len(predictor))
    mean = np.sum(special.softmax(log_base, axis=0) * sizes, axis=0) * np.exp(predictor)
    wanted = (mean - sizes.min()) / np.ptp(sizes)
    # A mean beyond the range of the sizes gets almost all of the nearest kind.
    target = special.logit(np.clip(wanted, 1e-6, 1 - 1e-6))

    tilt = np.zeros(len(predictor))
    for _ in range(100):
        shares = special.softmax(log_base + tilt * log_sizes, axis=0)
        centred = log_sizes - np.sum(shares * log_sizes, axis=0)
        position = np.clip(np.sum(shares * positions, axis=0), 1e-15, 1 - 1e-15)
        speed = np.sum(shares * centred * positions, axis=0) + 1e-300  # d position / d tilt
        gap = target - special.logit(position)
        if np.abs(gap).max() < 1e-11:
            break
        # With three kinds or more the line bends, so a step is limited to 3 on the logit scale.
        tilt += np.clip(gap, -3, 3) * position * (1 - position) / speed
    is_within_range = (wanted > 1e-6) & (wanted < 1 - 1e-6)
    slopes = shares * centred * (is_within_range * mean / np.ptp(sizes) / speed)
    return Shares(np.maximum(shares, _LEAST_SHARE), slopes)
