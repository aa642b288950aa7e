"""Simulating new claims for the fitted policies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from sarmcrm._analysis.fitted import FittedModel
from sarmcrm._analysis.laws import Predictor, count_law, dependence, severity_law
from sarmcrm._analysis.pricing.kinds import find_kinds
from sarmcrm._analysis.pricing.priced_rows import Question
from sarmcrm._analysis.pricing.reading import price
from sarmcrm._arrays import at_rows
from sarmcrm._data.inputs import given_column
from sarmcrm._data.new_rows import read_new_rows
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.fitted_tables import FittedTables, join_columns
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.parameters import SEVERITY, ParameterLayout
from sarmcrm._probability.laws.policies import draw_hazards, draw_kinds
from sarmcrm._typing import Array, Numeric

MOST_REPEATED_POLICIES = 50_000_000


def repeated_rows(data: Portfolio) -> Array:
    """Each row's position, as many times as its frequency weight says."""
    if data.policy_total > MOST_REPEATED_POLICIES:
        raise ValueError(
            f"The weights add up to {data.policy_total:,} policies, and resampling is limited to "
            f"{MOST_REPEATED_POLICIES:,}."
        )
    return np.repeat(np.arange(len(data.counts)), np.asarray(data.weights).astype(np.intp))


def unweighted(tables: FittedTables, clustering: Clustering) -> tuple[FittedTables, Clustering]:
    """Each policy that a weight stands for has claims of its own in a simulated book."""
    data = tables.portfolio
    if not np.ndim(data.weights):
        return tables, clustering
    rows = repeated_rows(data)
    tables = replace(
        tables,
        portfolio=replace(data.take(rows), weights=1.0),
        policies=tables.policies.take(rows),
    )
    if clustering.codes is not None:
        clustering = replace(clustering, codes=clustering.codes[rows])
    return tables, clustering


@dataclass(frozen=True, eq=False)
class Lenders:
    """The fitted claims, from which each new claim borrows its claim-level columns.

    `shares` are each kind's on each policy. Column k of `chances` weighs the claims of kind k.
    """

    claims: pd.DataFrame
    shares: tuple[Numeric, ...]
    chances: sparse.csc_array

    @classmethod
    def of(cls, fitted: FittedModel) -> Lenders:
        reader, tables, data = fitted.reader, fitted.tables, fitted.tables.portfolio
        weights = data.claim_weights[:, None]
        claims = tables.claims.frame[list(reader.claim_columns)]
        if not reader.peril_columns:
            return cls(claims, (1.0,), sparse.csc_array(weights))
        kinds = find_kinds(reader, tables, fitted.estimates.params[fitted.layout.slices[SEVERITY]])
        new = read_new_rows(reader, tables, None, {"limit": np.inf})
        shares = tuple(claim.share for claim in price(fitted, new, Question()).claims)
        return cls(claims, shares, sparse.csc_array(kinds.members.multiply(weights)))

    def draw(self, policy: Array, rng: np.random.Generator) -> Rows:
        if self.claims.columns.empty:
            return Rows(pd.DataFrame(index=range(len(policy))), "claim")
        kinds = draw_kinds(self.shares, policy, rng)
        lenders = np.empty(len(policy), np.intp)
        for kind, (start, end) in enumerate(pairwise(self.chances.indptr)):
            members, weights = self.chances.indices[start:end], self.chances.data[start:end]
            is_own = kinds == kind
            lenders[is_own] = rng.choice(members, is_own.sum(), p=weights / weights.sum())
        return Rows(self.claims.iloc[lenders], "claim")


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws whole policies at coherent `params`."""

    layout: ParameterLayout
    params: Array
    reader: RowReader
    book: FittedTables
    lenders: Lenders

    @classmethod
    def of(cls, fitted: FittedModel, params: Array) -> Simulator:
        return cls(fitted.layout, params, fitted.reader, fitted.tables, Lenders.of(fitted))

    def for_replications(self) -> Simulator:
        """A copy that is light enough to send, with a row for each policy behind a weight."""
        lenders, data = self.lenders, self.book.portfolio
        if np.ndim(data.weights):
            rows = repeated_rows(data)
            lenders = replace(lenders, shares=tuple(at_rows(s, rows) for s in lenders.shares))
        tables, _ = unweighted(self.book, Clustering())
        return replace(self, book=tables.slim(self.reader), lenders=lenders)

    def draw(self, rng: np.random.Generator) -> tuple[Portfolio, Rows]:
        layout, reader, old = self.layout, self.reader, self.book.portfolio
        count = count_law(layout, self.params, Predictor(old.count_design, old.count_offset))
        n, hazards = draw_hazards(count, dependence(layout, self.params), len(old.counts), rng)
        policy = np.repeat(np.arange(len(n)), n)
        borrowed = self.lenders.draw(policy, rng)
        rows = join_columns(
            self.book.policies, borrowed, policy, reader.severity_columns, reader.claim_columns
        )
        design = reader.severity.design(rows) if len(rows) else old.severity_design.take(policy)
        offset, deductible, limit = reader.inputs.severity_terms(rows)
        law = severity_law(layout, self.params, Predictor(design, offset), deductible, limit)
        portfolio = replace(
            old,
            counts=n,
            policy=policy,
            amounts=law.payment(law.loss_at(hazards)),
            severity_design=design,
            severity_offset=offset,
            deductible=deductible,
            limit=limit,
            repeats=1,
        )
        return portfolio, rows

    def draw_as_fitted(self, rng: np.random.Generator) -> Portfolio:
        """A book in the form that the estimator takes."""
        data, _ = self.draw(rng)
        return self.layout.spec.estimator.amounts.as_recorded(data)

    def tables(self, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        reader = self.reader
        for response in (reader.count_response, reader.amount_response):
            if response and response.bare_column is None:
                raise ValueError(
                    f"The response {response.code!r} is an expression, so no column can hold its "
                    "simulated values. Compute it as a column, and fit that."
                )
        portfolio, rows = self.draw(rng)
        ours = [given_column(keyword) for keyword in reader.inputs.columns]
        policies = self.book.policies.frame.drop(columns=ours, errors="ignore").copy()
        if reader.count_name or "n" not in policies:
            policies[reader.count_name or "n"] = portfolio.counts.copy()
        amounts = self.layout.spec.estimator.amounts
        return amounts.simulated_tables(reader, policies, portfolio, rows)
