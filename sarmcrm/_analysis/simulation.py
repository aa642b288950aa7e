"""Simulating new claims for the fitted policies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import count_law, dependence, size_law
from sarmcrm._data.book import Book, join_columns
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import CountInputs, Recipe, given_column
from sarmcrm._data.report import Rows
from sarmcrm._estimation.parameters import Layout
from sarmcrm._typing import Array


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws whole policies at coherent `params`.

    The model says nothing of claim-level columns, so each new claim borrows them from a fitted
    claim picked at random.
    """

    layout: Layout
    params: Array
    recipe: Recipe
    book: Book

    def draw(self, rng: np.random.Generator) -> tuple[Portfolio, Rows]:
        layout, recipe, old = self.layout, self.recipe, self.book.portfolio
        counts = count_law(layout, self.params, CountInputs(old.freq_design, old.freq_offset))
        n, hazards = dependence(layout, self.params).draw(counts, len(old.counts), rng)
        policy = np.repeat(np.arange(len(n)), n)
        lenders = self.book.claims.frame[list(recipe.claim_columns)]
        borrowed = Rows(lenders.iloc[rng.integers(len(lenders), size=len(policy))], "claim")
        rows = join_columns(
            self.book.policies, borrowed, policy, recipe.size_columns, recipe.claim_columns
        )
        inputs = recipe.size_inputs(rows)
        amounts = size_law(layout, self.params, inputs).at_hazard(hazards)
        return Portfolio(n, old.freq_design, old.freq_offset, policy, amounts, *inputs), rows

    def tables(self, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        recipe = self.recipe
        if recipe.computed:
            raise ValueError(
                f"The response {recipe.computed[0]!r} is an expression, so no column can hold its "
                "simulated values. Compute it as a column, and fit that."
            )
        portfolio, rows = self.draw(rng)
        ours = [given_column(keyword) for keyword in recipe.inputs]
        policies = self.book.policies.frame.drop(columns=ours, errors="ignore").copy()
        if recipe.count or "n" not in policies:
            policies[recipe.count or "n"] = portfolio.counts.copy()
        claims = rows.frame[[*recipe.keys, *recipe.claim_columns]].copy()
        claims[recipe.amount] = portfolio.amounts.copy()
        return policies, claims.rename(columns={name: name.strip("<>") for name in ours})

    def to_send(self) -> Simulator:
        return replace(self, book=self.book.slim(self.recipe))
