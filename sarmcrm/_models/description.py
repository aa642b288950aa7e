"""A model without its rows: all that results need once the data are removed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from sarmcrm._data.recipe import Recipe
from sarmcrm._data.report import DataReport
from sarmcrm._estimation.parameters import Layout, Specification


@dataclass(frozen=True, eq=False)
class Description:
    """`spec.order` falls short of `requested_order` where no policy has that many claims.

    `claimants` are the numbers of policies with amounts: all, and those with a count above one.
    """

    spec: Specification
    recipe: Recipe
    report: DataReport
    requested_order: int
    policies: int
    claims: int
    claimants: tuple[int, int]
    fingerprint: str

    @cached_property
    def layout(self) -> Layout:
        freq, sev = self.recipe.freq, self.recipe.sev
        return Layout(self.spec, freq.names, sev.names, freq.basis, sev.basis)

    @property
    def constants(self) -> list[str]:
        return [
            name for name in self.layout.names if name.partition("_")[2] in ("Intercept", "const")
        ]

    def terms(self) -> dict[str, list[int]]:
        """The positions of the parameters of each formula term, extra and theta, in order."""
        terms = {}
        for name, at in self.layout.slices.items():
            if name in ("freq", "sev"):
                for term, columns in getattr(self.recipe, name).term_columns().items():
                    terms[f"{name}_{term}"] = [at.start + j for j in columns]
            else:
                terms[name] = [at.start]
        return terms
