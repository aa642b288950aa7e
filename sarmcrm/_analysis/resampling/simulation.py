"""Simulating new claims for the fitted policies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sarmcrm._analysis.laws import Predictor, count_law, dependence, severity_law
from sarmcrm._data.inputs import given_column
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.fitted import FittedTables, join_columns
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.parameters import ParameterLayout
from sarmcrm._probability.laws.policies import draw_hazards
from sarmcrm._typing import Array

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
    lenders = np.repeat(np.arange(len(data.policy)), data.claim_weights.astype(np.intp))
    tables = replace(
        tables,
        portfolio=replace(data.take(rows), weights=1.0),
        policies=tables.policies.take(rows),
        claims=tables.claims.take(lenders),
    )
    return tables, clustering if clustering.codes is None else replace(
        clustering, codes=clustering.codes[rows]
    )


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws whole policies at coherent `params`.

    The model says nothing of claim-level columns, so each new claim borrows them from a fitted
    claim picked at random.
    """

    layout: ParameterLayout
    params: Array
    reader: RowReader
    fitted: FittedTables

    def draw(self, rng: np.random.Generator) -> tuple[Portfolio, Rows]:
        layout, reader, old = self.layout, self.reader, self.fitted.portfolio
        count = count_law(layout, self.params, Predictor(old.count_design, old.count_offset))
        n, hazards = draw_hazards(count, dependence(layout, self.params), len(old.counts), rng)
        policy = np.repeat(np.arange(len(n)), n)
        lenders = self.fitted.claims.frame[list(reader.claim_columns)]
        borrowed = Rows(lenders.iloc[rng.integers(len(lenders), size=len(policy))], "claim")
        rows = join_columns(
            self.fitted.policies, borrowed, policy, reader.severity_columns, reader.claim_columns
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
        )
        return portfolio, rows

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
        policies = self.fitted.policies.frame.drop(columns=ours, errors="ignore").copy()
        if reader.count_name or "n" not in policies:
            policies[reader.count_name or "n"] = portfolio.counts.copy()
        claims = rows.frame[[*reader.keys, *reader.claim_columns]].copy()
        claims[reader.amount_name] = portfolio.amounts.copy()
        names = {name: name.strip("<>") for name in ours} | dict(
            zip(reader.keys, reader.claim_keys)
        )
        return policies, claims.rename(columns=names)

    def to_send(self) -> Simulator:
        return replace(self, fitted=self.fitted.slim(self.reader))
