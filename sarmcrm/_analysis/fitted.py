"""A fit with its context, and the probability laws that it implies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sarmcrm._data.book import Book
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import CountInputs, Recipe, SizeInputs
from sarmcrm._estimation.fit import Fit
from sarmcrm._estimation.parameters import Layout
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.search import Options
from sarmcrm._exceptions import CoherenceWarning, warn
from sarmcrm._probability.admissible import describe
from sarmcrm._probability.claim_sizes import ClaimSizes, FamilyShape
from sarmcrm._probability.counts import Counts
from sarmcrm._probability.policies import Dependence, Policies
from sarmcrm._typing import Array


def require_book(book: Book | None) -> Book:
    if book is None:
        raise ValueError(
            "This needs the fitted policies and claims, which remove_data took out. Refit the "
            "model, or use results that were saved with their data."
        )
    return book


@dataclass(frozen=True, eq=False)
class Fitted:
    """`rows` is None once the data are removed. `options` are those to refit with."""

    fit: Fit
    recipe: Recipe
    rows: Book | None
    clustering: Clustering
    options: Options

    @property
    def book(self) -> Book:
        return require_book(self.rows)

    def usable_params(self) -> Array:
        """The working parameters, with a warning if they are no estimates."""
        if self.fit.failures:
            warn("The fit did not converge, so these figures are not reliable.", ConvergenceWarning)
        return self.fit.params


def count_law(layout: Layout, params: Array, inputs: CountInputs) -> Counts:
    mu = np.exp(inputs.design @ params[layout.slices["freq"]] + inputs.offset)
    return Counts(layout.spec.count_family, mu, layout.shapes(params, layout.count_side))


def size_law(layout: Layout, params: Array, inputs: SizeInputs) -> ClaimSizes:
    scale = np.exp(inputs.design @ params[layout.slices["sev"]] + inputs.offset)
    shape = FamilyShape(layout.spec.severity_family, layout.shapes(params, layout.size_side))
    return ClaimSizes(shape, scale, inputs.deductible, inputs.limit)


def dependence(layout: Layout, params: Array) -> Dependence:
    """The fitted thetas. Where step 3 is absent, claims are independent given I_0."""
    thetas = params[layout.indices(layout.thetas)]
    if len(thetas) == 1:
        thetas = np.array([*thetas, *layout.spec.latent.default_pair(thetas[0])])
    return Dependence(layout.spec.count_kernel, layout.spec.claim_kernel, thetas)


def is_coherent(fit: Fit) -> bool:
    return fit.layout.spec.latent.holds(fit.thetas, np.inf)


def coherent_params(layout: Layout, params: Array) -> Array:
    """The parameters with the nearest coherent thetas, and a warning if those differ."""
    at, latent = layout.indices(layout.thetas), layout.spec.latent
    moved = params.copy()
    moved[at] = latent.nearest(params[at])
    if not latent.holds(params[at], np.inf):
        warn(
            f"The estimate {describe(params[at], 4)} is not coherent, so the nearest coherent "
            f"point is used: {describe(moved[at], 4)}. coherent=True estimates within that set.",
            CoherenceWarning,
        )
    return moved


def claim_laws(layout: Layout, params: Array, data: Portfolio) -> Policies:
    """The law of each fitted claim's policy, with one row a claim."""
    counts = count_law(layout, params, CountInputs(data.freq_design, data.freq_offset))
    inputs = SizeInputs(data.sev_design, data.sev_offset, data.deductible, data.limit)
    return Policies(
        counts.take(data.policy), size_law(layout, params, inputs), dependence(layout, params)
    )
