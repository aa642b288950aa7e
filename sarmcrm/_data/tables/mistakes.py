"""Signs that the tables or the formulas are not what the user meant. Each is only a warning."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from sarmcrm._data.formulas.factors import Factor
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.formulas.levels import spelling
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.report import Entry
from sarmcrm._data.rows import counted, listed
from sarmcrm._data.tables.fitted_tables import FittedTables
from sarmcrm._exceptions import DataError
from sarmcrm._typing import Array

# Offsets that span this much put a factor of exp(20), half a billion, between two policies.
_WIDEST_OFFSETS = 20
# From here on it is an error: the square of such a factor nears the largest float, about exp(709).
_OVERFLOWING_OFFSETS = 300
_LOGGED_NAME = re.compile(r"(^|[\W_])(log|ln)(10|2|1p)?([\W_]|$)", re.IGNORECASE)
_LARGEST_LOG = 30  # exp(30) is ten trillion, which is taken to exceed any claim in any currency

# The thresholds below are judgements. Each trades false alarms against mistakes that go unnoticed.
# Amounts look like averages if they are equal within this many policies, and within this share of
# those with several claims, while two claims drawn at random are less likely than this to be equal.
_FEWEST_EQUAL_POLICIES = 5
_LEAST_EQUAL_SHARE = 0.9
_COMMON_TIES = 0.25
# A heap is an amount with this many claims and this share of them. Heaps are reported once they
# hold the last share together.
_HEAP_CLAIMS = 5
_HEAP_SHARE = 0.02
_HEAPED_SHARE = 0.2


def likely_mistakes(
    reader: RowReader,
    tables: FittedTables,
    count_values: Mapping[str, Array],
    severity_values: Mapping[str, Array],
) -> Iterator[Entry]:
    data = tables.portfolio
    yield from _claimants_only(data)
    yield from _misused_responses(reader, data)
    yield from _unlogged_offsets(reader, tables)
    for factor, codes in _factors(reader.count, count_values):
        yield from _doubtful_labels(factor, codes, "policy")
        yield from _claimless_levels(factor, codes, data)
    for factor, codes in _factors(reader.severity, severity_values):
        if factor.code not in count_values:
            yield from _doubtful_labels(factor, codes, "claim")
        yield from _thin_levels(factor, codes, data)


def _factors(formula: Formula, values: Mapping[str, Array]) -> Iterator[tuple[Factor, Array]]:
    """Each factor that has levels, with its rows' codes."""
    for code, factor in formula.factors.items():
        if factor.levels is not None:
            yield factor, values[code]


def _levels(factor: Factor, chosen: Array) -> str:
    return listed(pd.Index(factor.levels, dtype=object)[chosen])


def _claimants_only(data: Portfolio) -> Iterator[Entry]:
    # A Poisson law with the same mean would have left ten policies or more without a claim.
    if data.counts.min() > 0 and len(data.counts) * np.exp(-data.counts.mean()) > 10:
        reason = (
            "no policy has a count of zero, as when the table holds the claimants only, after an "
            "inner join or with NaN for no claims. Every premium is then far too high. Add the "
            "policies without claims, with a count of 0"
        )
        yield Entry("found", "policy", len(data.counts), reason)


def _misused_responses(reader: RowReader, data: Portfolio) -> Iterator[Entry]:
    counts = reader.count_response.columns.values() if reader.count_response else ()
    for name in set(counts) & set(reader.severity.columns):
        reason = (
            f"the count {name!r} is a severity covariate. A premium then depends on the count that "
            "was observed, and new policies have none. Leave it out: the copula ties sizes to "
            "counts"
        )
        yield Entry("found", "claim", int(data.known_claims.sum()), reason)
    if _LOGGED_NAME.search(reader.amount_name) and data.amounts.max() < _LARGEST_LOG:
        reason = (
            f"the amount {reader.amount_name!r} looks logged, so premiums would be sums of "
            "logs. Give the amount itself: every family has a log link, and 'lognormal' is the "
            "regression on logs"
        )
        yield Entry("found", "claim", int(data.known_claims.sum()), reason)


def repeated_averages(reader: RowReader, tables: FittedTables) -> Iterator[Entry]:
    data = tables.portfolio
    policy = data.policy[~data.censored]
    amounts = data.amounts[~data.censored]
    paired = policy[1:] == policy[:-1]  # the claims are in the order of their policies
    several = np.bincount(policy[1:][paired], minlength=len(data.counts)) > 0
    # Averages that were rounded so as to add up may differ by a cent. The relative bound is for
    # amounts in large units, where 0.01 is a real difference.
    differ = np.abs(np.diff(amounts)) > np.minimum(0.011, 1e-3 * amounts[1:])
    differences = np.bincount(policy[1:][paired & differ], minlength=len(several))
    equal = several & (differences == 0)
    if equal.sum() < max(_FEWEST_EQUAL_POLICIES, _LEAST_EQUAL_SHARE * several.sum()):
        return
    # A tariff of a few fixed sums makes claims equal too, but across policies as well.
    _, repeats = np.unique(amounts, return_counts=True)
    chance_of_a_tie = np.sum((repeats / len(amounts)) ** 2)
    if chance_of_a_tie < _COMMON_TIES:
        reason = (
            f"{reader.amount_name!r} is the same on all the claims of a policy, as if it were the "
            "policy's average or total. That poses as dependence, and misprices every deductible "
            "and limit. Give each claim its own amount, or fit the totals with TotalsCRM"
        )
        yield Entry("found", "policy", int(equal.sum()), reason, tables.policies.examples(equal))


def _unlogged_offsets(reader: RowReader, tables: FittedTables) -> Iterator[Entry]:
    offsets = {
        "offset": (reader.inputs.read("offset", tables.policies), "policy", "pass it as exposure="),
        "sev_offset": (tables.portfolio.severity_offset, "claim", "take its log first"),
    }
    for keyword, (values, unit, remedy) in offsets.items():
        # Quantiles keep a few stray rows from raising the alarm.
        spread = np.ptp(np.quantile(values, [0.02, 0.98]))
        reason = (
            f"{keyword} runs from {np.min(values):g} to {np.max(values):g}, but an offset is on "
            f"the log scale. If it is a duration or a sum insured, {remedy}"
        )
        if np.ptp(values) > _OVERFLOWING_OFFSETS and spread > _WIDEST_OFFSETS:
            raise DataError(f"The {reason}.")
        if spread > _WIDEST_OFFSETS:
            yield Entry("found", unit, len(values), reason)


def _doubtful_labels(factor: Factor, codes: Array, unit: str) -> Iterator[Entry]:
    levels = factor.levels or ()
    if len(levels) == 1:
        reason = f"{factor.code!r} is {levels[0]!r} on every row, so it has no effect to estimate"
        yield Entry("found", unit, len(codes), reason)
    spellings = [spelling(level) for level in levels]
    alike = pd.Index(spellings).duplicated(keep=False)
    if alike.any():
        reason = (
            f"the levels {_levels(factor, alike)} of {factor.code!r} differ only in case, spaces "
            "or encoding, and are fitted apart. If they mean the same, write them the same way"
        )
        yield Entry("found", unit, int(alike[codes].sum()), reason)


def _claimless_levels(factor: Factor, codes: Array, data: Portfolio) -> Iterator[Entry]:
    empty = np.bincount(codes, data.counts, len(factor.levels or ())) == 0
    if empty.any() and not factor.shrunk:
        reason = (
            f"the level {_levels(factor, empty)} of {factor.code!r} has no claims, so its "
            "coefficient diverges and its premium is zero. Merge it with another level, or use "
            "shrink()"
        )
        yield Entry("found", "policy", int(empty[codes].sum()), reason)


def _thin_levels(factor: Factor, codes: Array, data: Portfolio) -> Iterator[Entry]:
    claims = np.bincount(codes, data.claim_weights)
    thin = (claims > 0) & (claims <= 2)
    if thin.any() and not factor.shrunk:
        reason = (
            f"the level {_levels(factor, np.flatnonzero(thin))} of {factor.code!r} has only one or "
            "two claims, so its severity is a guess and its standard error is far too small. "
            "Merge it with another level, or use shrink()"
        )
        yield Entry("found", "claim", int(thin[codes].sum()), reason)


def repeated_amounts(data: Portfolio, least: float, least_share: float) -> tuple[Array, Array]:
    """The common uncensored amounts, the commonest first, and their shares of the claims.

    An amount is common if it has at least `least` claims, and more than `least_share` of them.
    """
    exact = ~data.censored
    weights = data.claim_weights[exact]
    codes, values = pd.factorize(data.amounts[exact], sort=True)
    repeats = np.bincount(codes, weights)
    heaps = np.flatnonzero((repeats >= least) & (repeats > least_share * weights.sum()))
    heaps = heaps[np.argsort(-repeats[heaps], kind="stable")]
    return values[heaps], repeats[heaps] / weights.sum()


def heaped_amounts(data: Portfolio, name: str, fixed: Array) -> Iterator[Entry]:
    values, shares = repeated_amounts(data, _HEAP_CLAIMS, _HEAP_SHARE)
    loose = ~np.isin(values, fixed)
    if shares[loose].sum() >= _HEAPED_SHARE:
        reason = (
            f"{name!r} is heaped, with {shares[loose].sum():.0%} of the amounts on "
            f"{counted(int(loose.sum()), 'value')}. The family is continuous, so its misfit can "
            "pose as dependence. Pass fixed_amounts='auto' to give them masses of their own"
        )
        claims = int(np.isin(data.amounts[~data.censored], values[loose]).sum())
        yield Entry("found", "claim", claims, reason, f"amounts {listed(values[loose])}")
