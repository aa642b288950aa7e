"""What the summary says."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.judging.findings import findings, notes_on_the_claims
from sarmcrm._analysis.judging.readings import aliased_terms, meaning_of_the_dependence
from sarmcrm._analysis.judging.tail_checks import what_xi_implies
from sarmcrm._analysis.natural import natural_params
from sarmcrm._analysis.segment_balance import imbalance
from sarmcrm._analysis.terms import term_positions, tested_terms
from sarmcrm._estimation.parameters import PREFIXES, ParameterLayout
from sarmcrm._estimation.priors import LARGEST_PRECISION, Penalty
from sarmcrm._exceptions import NoDataError, silenced
from sarmcrm._models.results.layouts import CRMSummary, Table
from sarmcrm._models.results.wald import WaldResults
from sarmcrm._probability.families.severity import Mixture

_MOST_SHRUNK_ROWS = 20


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    # Plain notation, if it shows two digits or more and fits its column.
    plain = value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 10.0 ** (6 - decimals)
    return f"{value:.{decimals}f}" if plain else f"{value:.1e}"


def _money(amount: float) -> str:
    if np.isnan(amount):
        return ""
    return f"{amount:.3g}" if amount < 100 else f"{amount:,.0f}"


def _facts(results: WaldResults, fitted: FittedModel, yname: str | None) -> Table:
    spec, reader = fitted.layout.spec, fitted.reader
    left = {
        "Estimator": spec.estimator.label,
        "Responses": yname or f"{reader.count_name or 'claim rows'}, {reader.amount_name}",
        "Count family": spec.count_family.name,
        "Severity family": spec.severity_family.name,
    }
    left |= {**spec.tail.facts, **spec.copula.facts}
    left["Ranked among"] = spec.among
    if spec.among == "claims":
        left["Severity fit"] = spec.sev_fit.name
    terms = [keyword for keyword in ("deductible", "limit") if keyword in reader.inputs.columns]
    if terms:
        left["Policy terms"] = ", ".join(terms)
    right = {
        "No. policies": str(results.nobs),
        "No. claims": str(results.n_claims),
        "Covariance": fitted.clustering.description,
        "Converged": "yes" if results.converged else "NO",
    }
    if spec.estimator.objective_name:
        right[spec.estimator.objective_name] = f"{results.llf:.3f}"
    if hasattr(results, "aic"):
        right["AIC" if spec.estimator.is_likelihood else "CLIC"] = f"{results.aic:.3f}"
    if spec.order > 1 and not spec.estimator.is_likelihood:
        left["Pairs"] = spec.pairs
        found = "yes" if results.is_coherent else "no"
        left["Coherent"] = "imposed" if spec.coherent else found
    right["Balance"] = right["Independence p"] = "not available"
    if results.converged:
        with suppress(ValueError, ImportError):
            right["Balance"] = f"{results.balance:.3f}"
        with suppress(ValueError, ImportError):
            right["Independence p"] = f"{results.test_independence().pvalue:.3f}"
    left_cells = [[f"{name}:", value] for name, value in left.items()]
    right_cells = [[f"{name}:", value] for name, value in right.items()]
    return [a + b for a, b in zip_longest(left_cells, right_cells, fillvalue=["", ""])]


def _estimates(
    results: WaldResults, fitted: FittedModel, labels: Sequence[str], alpha: float, hidden: set[int]
) -> Table:
    columns = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)
    figures = np.column_stack(columns)
    letter = "t" if results.use_t else "z"
    rows = [["", "coef", "std err", letter, f"P>|{letter}|"]]
    rows[0] += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    for j, name in enumerate(fitted.layout.names):
        if j in hidden:
            continue
        estimate, error, z, pvalue, low, high = figures[j]
        if name in fitted.estimates.fixed:
            cells = ["", "", "fixed", "", ""]
        elif name in fitted.estimates.boundary:
            cells = ["", "", "boundary", "", ""]
        else:
            shown_z = f"{z:.2f}" if abs(z) < 1e3 else f"{z:.0f}"
            cells = [_number(error, 4), shown_z, f"{pvalue:.3f}", _number(low, 3), _number(high, 3)]
        rows.append([labels[j], _number(estimate, 4), *cells])
    return rows


def _smooths(layout: ParameterLayout) -> dict[str, list[int]]:
    """Each curve's name, and the positions of its parameters."""
    positions = term_positions(layout)
    return {
        PREFIXES[side] + block.term: positions[PREFIXES[side] + block.term]
        for side, formula in layout.formulas.items()
        for block in formula.blocks
        if block.is_curve
    }


def _smooths_table(results: WaldResults, fitted: FittedModel, smooths: Iterable[str]) -> Table:
    rows = [["Smooth", "effective df", "p-value"]]
    tested, shrinkage = tested_terms(fitted.estimates), fitted.estimates.shrinkage
    for name in smooths:
        pvalue = np.nan
        with suppress(ValueError, KeyError), silenced():  # a smooth that is fixed has no test
            pvalue = float(results.wald_test(fitted.layout.unit_rows(tested[name])).pvalue)
        held = sum(fixed.startswith(f"{name}[") for fixed in fitted.estimates.fixed)
        bends = shrinkage[name].effective_levels if name in shrinkage else 0.0
        effective = max(1 + bends - held, 0.0)  # the 1 is its line
        shown = "" if np.isnan(pvalue) else f"{pvalue:.3f}"
        rows.append([name, f"{effective:.1f}", shown])
    return rows


def _parts_table(family: Mixture, natural: pd.DataFrame) -> Table:
    rows = [["Part of the mixture", "weight", "std err", "median", "std err", "spread", "std err"]]
    for k, part in enumerate(family.parts, 1):
        row = [f"{k} {part.name}"]
        row += [_number(x, 4) for x in natural.loc[f"sev_part_{k}_weight"]]
        row += [_money(x) for x in natural.loc[f"sev_part_{k}_median"]]
        row += [_number(x, 3) for x in natural.loc[f"sev_part_{k}_spread"]]
        rows.append(row)
    return rows


def _fixed_amounts_table(amounts: Sequence[float], natural: pd.DataFrame) -> Table:
    rows = [["Fixed amount", "share", "std err"]]
    for amount in amounts:
        share = natural.loc[f"sev_probability[{amount:.15g}]"]
        rows.append([f"{amount:.15g}", *(_number(x, 4) for x in share)])
    return rows


def _side_tables(fitted: FittedModel, shrunk: list[Penalty]) -> Iterator[Table]:
    layout, estimates = fitted.layout, fitted.estimates
    family = layout.spec.severity_family
    if isinstance(family, Mixture) or layout.fixed_odds:
        with suppress(ImportError):
            natural = natural_params(fitted, 0.0)[["estimate", "std_err"]]
            if isinstance(family, Mixture):
                yield _parts_table(family, natural)
            if layout.fixed_odds:
                yield _fixed_amounts_table(layout.spec.fixed_amounts, natural)
    if shrunk:
        rows = []
        for term in shrunk:
            precision, spread, effective, *_ = estimates.shrinkage[term.name]
            spread = 0.0 if precision >= LARGEST_PRECISION else spread
            factors = np.exp(estimates.user_params[term.columns])
            cells = [str(len(factors)), f"{effective:.1f}", f"{spread:.4f}"]
            rows.append([term.name, *cells, f"{factors.min():.3f}", f"{factors.max():.3f}"])
        yield [["Shrinkage", "levels", "effective", "prior sd", "min factor", "max factor"], *rows]


def _tail_table(tail: pd.Series) -> Table:
    return [
        ["Pareto tail", "estimate", "std err"],
        ["threshold", _money(tail["threshold"]), ""],
        ["claims above it", f"{tail['claims']:,.0f}", ""],
        ["scale of the excess", _money(tail["scale"]), ""],
        ["xi", f"{tail['xi']:.3f}", _number(tail["xi_std_err"], 3)],
    ]


def _hidden(layout: ParameterLayout, too_long: list[Penalty]) -> set[int]:
    """The parameters that the main table leaves out, as a side table sums them up."""
    blocks = layout.fixed_odds + layout.spec.tail.names
    if isinstance(layout.spec.severity_family, Mixture):
        blocks += layout.severity_shapes
    hidden = set(layout.indices(blocks).tolist())
    for term in too_long:
        hidden.update(term.block_columns.tolist())
    return hidden.union(*_smooths(layout).values())


def _notes(results: WaldResults, fitted: FittedModel, too_long: list[Penalty]) -> list[str]:
    with suppress(ValueError, ImportError):
        imbalance(fitted)  # results from an older file have not been checked yet
    notes = [finding.text for finding in findings(fitted)]
    if results.converged:
        with suppress(ImportError):
            notes += [finding.text for finding in notes_on_the_claims(fitted)]
        with suppress(NoDataError, ImportError):
            if meaning := meaning_of_the_dependence(fitted):
                notes.insert(0, meaning)
        notes += aliased_terms(fitted)
    if too_long:
        names = ", ".join(term.name for term in too_long)
        notes.append(f"The levels of {names} are in params, and in summary(all_levels=True).")
    return notes + [str(entry) for entry in fitted.summary.without_examples().report]


def build_summary(
    results: WaldResults,
    fitted: FittedModel,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    all_levels: bool,
) -> CRMSummary:
    layout = fitted.layout
    if xname is not None and len(xname) != len(layout.names):
        raise ValueError(f"xname must have {len(layout.names)} entries.")
    smooths = _smooths(layout)
    shrunk = [term for term in layout.penalised_terms if not term.block.is_curve]
    too_long = [] if all_levels else [t for t in shrunk if len(t.columns) > _MOST_SHRUNK_ROWS]
    notes = _notes(results, fitted, too_long)

    side_tables = list(_side_tables(fitted, shrunk))
    if smooths:
        side_tables.insert(0, _smooths_table(results, fitted, smooths))
    if (tail := results.tail) is not None:
        side_tables.append(_tail_table(tail))
        notes.insert(0, what_xi_implies(tail))
    labels = layout.names if xname is None else list(xname)
    estimates = _estimates(results, fitted, labels, alpha, _hidden(layout, too_long))
    if not title:
        title = f"{layout.spec.copula.title} collective risk model: {type(results.model).__name__}"
    return CRMSummary(title, _facts(results, fitted, yname), [estimates, *side_tables], notes)
