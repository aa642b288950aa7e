"""Laying out the summary, so that it fits a terminal of 80 columns."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sarmcrm._analysis.findings import Finding

_WIDTH = 79
_COLUMN_WIDTHS = (10, 9, 8, 9, 9, 9)
_NAME_WIDTH = _WIDTH - sum(_COLUMN_WIDTHS)
_ESTIMATORS = {"stepwise": "stepwise", "composite": "f_Y composite", "margin-first": "margin-first"}


class _Summary(Summary):
    def __init__(
        self, title: str, facts: list[list[str]], rows: list[list[str]], notes: list[str]
    ) -> None:
        super().__init__()
        self._title, self._facts, self._rows, self._notes = title, facts, rows, notes
        self.tables = self._tables(str)
        self.extra_txt = (
            "\n".join(
                textwrap.fill(
                    f"[{i}] {note}", _WIDTH, subsequent_indent="    ", break_on_hyphens=False
                )
                for i, note in enumerate(notes, 1)
            )
            or None
        )

    def _tables(self, escape: Any) -> list[SimpleTable]:
        facts, (header, *rows) = (
            [[escape(c) for c in row] for row in t] for t in (self._facts, self._rows)
        )
        estimates = SimpleTable([row[1:] for row in rows], header[1:], [row[0] for row in rows])
        return [SimpleTable(facts, title=escape(self._title)), estimates]

    def as_text(self) -> str:
        lines = [self._title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        for left, value, right, other in self._facts:
            first, second = f"{left:<18}{value}", f"{right:<18}{other}".rstrip()
            fits = len(first) < 40 and len(second) <= _WIDTH - 41
            lines += (
                [f"{first:<41}{second}".rstrip()] if fits else filter(str.strip, [first, second])
            )
        lines.append("=" * _WIDTH)
        for i, (name, *cells) in enumerate(self._rows):
            if len(name) > _NAME_WIDTH:  # a long name gets a line of its own
                lines, name = [*lines, name], ""
            numbers = "".join(f" {cell}".rjust(width) for cell, width in zip(cells, _COLUMN_WIDTHS))
            lines += [f"{name:<{_NAME_WIDTH}}{numbers}".rstrip(), *["-" * _WIDTH] * (i == 0)]
        return "\n".join([*lines, "=" * _WIDTH, *filter(None, [self.extra_txt])])

    def as_html(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        return "\n".join([*(t.as_html() for t in self._tables(html.escape)), f"<ol>{notes}</ol>"])

    def __repr__(self) -> str:
        return self.as_text()


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    plain = value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 10.0 ** (6 - decimals)
    return f"{value:.{decimals}f}" if plain else f"{value:.1e}"


def _facts(results: Any, yname: str | None) -> list[list[str]]:
    description = results.model._description
    spec, recipe = description.spec, description.recipe
    left = {
        "Estimator": _ESTIMATORS[spec.estimator],
        "Responses": yname or f"{recipe.count or 'claim rows'}, {recipe.amount}",
        "Count family": spec.count_family.name,
        "Severity family": spec.severity_family.name,
        "Count kernel": repr(spec.count_kernel).replace("FGM()", "FGM"),
        "Severity kernel": repr(spec.claim_kernel).replace("FGM()", "FGM"),
    }
    if terms := [keyword for keyword in ("deductible", "limit") if keyword in recipe.inputs]:
        left["Policy terms"] = ", ".join(terms)
    right = {
        "No. policies": str(results.nobs),
        "No. claims": str(results.n_claims),
        "Covariance": results.cov_kwds["description"],
        "Converged": "yes" if results.converged else "NO",
        "Log-likelihood": f"{results.llf:.3f}",
    }
    if spec.estimator != "margin-first" and results.cov_type != "claim":
        right["CLIC"] = f"{results.aic:.3f}"
    if spec.order > 1:
        left["Pairs"] = spec.pairs
        right["Coherent"] = "imposed" if spec.coherent else "yes" if results.is_coherent else "no"
    sides = ([[f"{name}:", value] for name, value in side.items()] for side in (left, right))
    return [a + b for a, b in zip_longest(*sides, fillvalue=["", ""])]


def build_summary(
    results: Any,
    findings: Sequence[Finding],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    names = list(results.params.index)
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname must have {len(names)} entries.")
    letter = "t" if results.use_t else "z"
    rows = [
        ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    ]
    columns = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)
    for name, label, numbers in zip(
        names, names if xname is None else xname, np.column_stack(columns)
    ):
        estimate, error, z, pvalue, low, high = numbers
        cells = [_number(error, 4), f"{z:.2f}" if abs(z) < 1e3 else f"{z:.0f}", f"{pvalue:.3f}"]
        cells += [_number(low, 3), _number(high, 3)]
        if name in results.on_boundary or name in results._fit.fixed:
            cells = ["", "", "boundary" if name in results.on_boundary else "fixed", "", ""]
        rows.append([label, _number(estimate, 4), *cells])
    notes = [finding.text for finding in findings]
    notes += [str(entry) for entry in results.data_report._without_examples()._entries]
    title = title or f"Sarmanov collective risk model: {type(results.model).__name__}"
    return _Summary(title, _facts(results, yname), rows, notes)
