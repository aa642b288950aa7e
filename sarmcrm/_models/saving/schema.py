"""The saved form of results: a versioned dict of plain values.

Every key of the format is spelt out here, so renaming an attribute cannot change a file. To change
a key, raise FORMAT, and add a module that turns the older state into the newer. Formats 3 and 4
only add keys, so they read format 2 by giving them defaults.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._analysis.fitted import DataSummary, FittedModel, Known
from sarmcrm._analysis.judging.balance import Balance
from sarmcrm._analysis.pricing.perils import PerilMix, regression_layout
from sarmcrm._analysis.validating.baseline import Baseline
from sarmcrm._data.report import Entry
from sarmcrm._estimation.bordered import Partition
from sarmcrm._estimation.estimators import ESTIMATORS
from sarmcrm._estimation.fit import Estimates, Shrinkage
from sarmcrm._estimation.independent import IndependentFit
from sarmcrm._estimation.inference.covariance import Covariance, LevelErrors
from sarmcrm._estimation.inference.meat import Clustering
from sarmcrm._estimation.mean_fit import SEVERITY_FITS
from sarmcrm._estimation.optimisation.boundaries import Boundary, Cause
from sarmcrm._estimation.optimisation.search import Options
from sarmcrm._estimation.parameters import ParameterLayout, Specification
from sarmcrm._estimation.spliced_tail import tail_from
from sarmcrm._models.saving import format1, format2, tables_state
from sarmcrm._models.saving.values import Encoder, decode
from sarmcrm._probability.copulas.registry import copula_from
from sarmcrm._probability.copulas.sarmanov import Sarmanov
from sarmcrm._probability.copulas.sarmanov_kernels import kernel_from_record, kernel_record
from sarmcrm._probability.families.count import COUNT_FAMILIES, CountFamily
from sarmcrm._probability.families.severity import (
    SEVERITY_FAMILIES,
    Mixture,
    SeverityFamily,
    bounded_mixture,
    severity_form,
)
from sarmcrm._probability.families.tail import ParetoTail
from sarmcrm._references import Reference
from sarmcrm._typing import Array
from sarmcrm._version import __version__

FORMAT = 4
State = dict[str, Any]
# By name, because that module sits above this layer.
_OPENER = Reference("sarmcrm._saved", "open_results")


class Reduced:
    """Pickles as whatever it is given."""

    def __init__(self, reduction: tuple[Any, ...]) -> None:
        self.reduction = reduction

    def __reduce__(self) -> tuple[Any, ...]:
        return self.reduction


def reduce(fitted: FittedModel, use_t: bool, durable: bool) -> tuple[Any, ...]:
    """What pickle is to store: the name of the opening function, the format, and the state."""
    summary, clustering, options = fitted.summary, fitted.clustering, fitted.options
    tables = fitted.kept_tables
    if tables and durable:
        tables = tables.slim(fitted.reader)
    state = {
        "model": _model_state(fitted.layout.spec),
        "reader": tables_state.reader_state(fitted.reader),
        "data": [summary.policies, summary.claims, summary.fingerprint, summary.requested_order],
        "report": [[e.action, e.unit, e.rows, e.reason, e.examples] for e in summary.report],
        "estimates": _estimates_state(fitted.estimates),
        "clustering": [
            clustering.kind,
            clustering.codes,
            clustering.use_correction,
            clustering.groups,
            *clustering.columns,
        ],
        "options": [options.method, options.maxiter],
        "known": {name.value: _known_state(value) for name, value in fitted.known.items()},
        "use_t": use_t,
        "tables": tables and tables_state.tables_state(tables),
    }
    return _OPENER.resolve(), (FORMAT, __version__, Encoder(durable)(state))


def read(file_format: int, version: str, encoded: Any) -> tuple[FittedModel, bool]:
    if file_format > FORMAT:
        raise ValueError(
            f"These results were saved by a newer sarmcrm ({version}, format {file_format}). This "
            f"version reads formats up to {FORMAT}: upgrade sarmcrm to open them."
        )
    state = decode(encoded)
    if file_format == 1:
        state = format1.to_format2(state)
    reader = tables_state.reader_from(state["reader"])
    spec = _model_from(state["model"])
    layout = ParameterLayout(spec, reader.count, reader.severity, reader.claim_columns)
    estimates = _estimates_from(state["estimates"], layout)
    policies, claims, fingerprint, requested_order = state["data"]
    report = tuple(Entry(*entry) for entry in state["report"])
    kind, codes, use_correction, groups, *columns = state["clustering"]
    method, maxiter = state["options"]
    # A tail's share counts as fixed in the estimates, but a refit must be free to find its own.
    fixed = {name: value for name, value in estimates.fixed.items() if name not in spec.tail.held}
    glm_params = state["known"].pop("glms", None)  # in formats 1 and 2 alone
    known = {Known(key): _known_from(Known(key), kept) for key, kept in state["known"].items()}
    fitted = FittedModel(
        estimates=estimates,
        reader=reader,
        summary=DataSummary(policies, claims, fingerprint, requested_order, report),
        kept_tables=state["tables"] and tables_state.tables_from(state["tables"], reader),
        clustering=Clustering(kind, codes, use_correction, groups, tuple(columns)),
        options=Options(fixed, None, method, maxiter),
        known=known,
    )
    if file_format < 3:
        format2.update_known(fitted, glm_params)
    return fitted, state["use_t"]


def _known_state(value: Any) -> Any:
    """A figure that is kept for results without their data. Some are plain values already."""
    if isinstance(value, IndependentFit):
        return [value.params, value.z, value.failure]
    if isinstance(value, Balance):
        return [value.ratio, value.error, value.tail_note]
    if isinstance(value, Baseline):
        return [value.params, value.largest, value.capped]
    if isinstance(value, PerilMix):
        regression = None
        if value.regression is not None:
            formula = tables_state.formula_state(value.regression.layout.severity)
            regression = [formula, _estimates_state(value.regression)]
        return [value.kinds, value.shares, value.offsets, value.log_sizes, regression]
    return value


def _known_from(name: Known, state: Any) -> Any:
    if name is Known.INDEPENDENT_FIT:
        return IndependentFit(*state)
    if name is Known.BALANCE:
        return Balance(*state)
    if name is Known.BASELINE:
        return Baseline(*state)
    if name is Known.PERIL_MIX:
        return _mix_from(*state)
    return state


def _mix_from(kinds: pd.DataFrame, shares: Array, *later: Any) -> PerilMix:
    if not later:  # formats 1 and 2 kept one mix for all policies
        return PerilMix(kinds, shares, np.zeros(len(shares)), np.zeros(len(shares)))
    offsets, log_sizes, regression = later
    if regression:
        formula, estimates = regression
        layout = regression_layout(tables_state.formula_from(formula))
        regression = _estimates_from(estimates, layout)
    return PerilMix(kinds, shares, offsets, log_sizes, regression)


def _model_state(spec: Specification) -> State:
    copula = spec.copula
    kernels = [copula.count_kernel, copula.claim_kernel] if isinstance(copula, Sarmanov) else []
    return {
        "estimator": spec.estimator.key,
        "count_family": _family_state(spec.count_family, COUNT_FAMILIES),
        "severity_family": _family_state(spec.severity_family, SEVERITY_FAMILIES),
        "copula": copula.name,
        "kernels": [kernel_record(kernel) for kernel in kernels],
        "among": spec.among,
        "fixed_amounts": spec.fixed_amounts,
        "order": spec.order,
        "pairs": spec.pairs,
        "coherent": spec.coherent,
        "tail": spec.tail.state,
        "sev_fit": spec.sev_fit.name,
    }


def _model_from(state: State) -> Specification:
    return Specification(
        estimator=ESTIMATORS[state["estimator"]],
        count_family=_family_from(state["count_family"], COUNT_FAMILIES, CountFamily),
        severity_family=_family_from(state["severity_family"], SEVERITY_FAMILIES, SeverityFamily),
        copula=copula_from(state["copula"], [kernel_from_record(k) for k in state["kernels"]]),
        among=state["among"],
        fixed_amounts=state["fixed_amounts"],
        order=state["order"],
        pairs=state["pairs"],
        coherent=state["coherent"],
        tail=tail_from(ParetoTail(**state["tail"]) if state.get("tail") else None),
        sev_fit=SEVERITY_FITS[state.get("sev_fit", "joint")],
    )


def _family_state(family: Any, known: Mapping[str, type]) -> State:
    if type(family) is Mixture:
        parts = [_family_state(part, known) for part in family.parts]
        return {"parts": parts, "widest": severity_form(family).widest}  # type: ignore[attr-defined]
    if type(family) in known.values():
        return {"name": family.name, "own": None}
    own = getattr(family, "missing_original", family)
    return {
        "name": family.name,
        "own": own,
        "shapes": tuple(family.shapes),
        "links": dict(family.links),
    }


def _family_from(state: State, known: Mapping[str, type], base: type) -> Any:
    if state.get("widest", np.inf) < np.inf:
        return bounded_mixture(len(state["parts"]), state["widest"])
    if "parts" in state:
        return Mixture(*(_family_from(part, known, base) for part in state["parts"]))
    own = state["own"]
    if not isinstance(own, Reference):
        return own or known[state["name"]]()

    # The user's class cannot be imported here. Its stand-in can name the parameters, and raises the
    # reason for anything more.
    def refuse(*_: Any) -> Any:
        return own.resolve()

    members = dict.fromkeys(getattr(base, "__abstractmethods__", ()), refuse)
    labels = {"name": state["name"], "shapes": state["shapes"], "links": state.get("links", {})}
    return type("MissingFamily", (base,), {**members, **labels, "missing_original": own})()


def _levels_state(cov: Covariance, released: Covariance) -> list[Any] | None:
    """The errors of a large factor's levels, if the model has one."""
    if cov.levels is None or released.levels is None:
        return None
    levels = cov.levels
    own = tables_state.sparse_state(levels.own)
    shared = [cov.partition.levels, own, levels.links, levels.with_scores]
    return [*shared, levels.weights, released.levels.weights]


def _estimates_state(estimates: Estimates) -> State:
    cov, released = estimates.cov, estimates.released_cov
    return {
        "params": estimates.params,
        "cov": cov.rest,
        "released_cov": None if released is cov else released.rest,
        "levels": _levels_state(cov, released),
        "fixed": estimates.fixed,
        "boundary": {name: why.reason for name, why in estimates.boundary.items()},
        "causes": {name: why.cause.value for name, why in estimates.boundary.items()},
        "objectives": estimates.objectives,
        "penalty": estimates.effective_parameters,
        "failures": estimates.failures,
        "iterations": estimates.iterations,
        "modes": estimates.modes,
        "misfit_z": estimates.misfit_z,
        "contrast_share": estimates.contrast_share,
        "tail_claims": estimates.tail_claims,
        "opposed": estimates.opposed,
        "shrinkage": {name: list(term) for name, term in estimates.shrinkage.items()},
    }


def _covariances_from(state: State) -> tuple[Covariance, Covariance]:
    """The covariance and the released one. They share the large arrays of a factor's levels."""
    is_level = np.zeros(len(state["params"]), bool)
    levels = released_levels = None
    if state.get("levels"):
        positions, own, links, with_scores, weights, released_weights = state["levels"]
        is_level[positions] = True
        levels = LevelErrors(tables_state.sparse_from(own), links, with_scores, weights)
        released_levels = replace(levels, weights=released_weights)
    cov = Covariance(Partition(is_level), state["cov"], levels)
    if state["released_cov"] is None:
        return cov, cov
    return cov, Covariance(cov.partition, state["released_cov"], released_levels)


def _estimates_from(state: State, layout: ParameterLayout) -> Estimates:
    cov, released = _covariances_from(state)
    causes = state.get("causes") or format2.causes_of(state["boundary"])
    boundary = {name: Boundary(Cause(causes[name]), why) for name, why in state["boundary"].items()}
    return Estimates(
        layout=layout,
        params=state["params"],
        cov=cov,
        released_cov=released,
        fixed=state["fixed"],
        boundary=boundary,
        objectives=state["objectives"],
        effective_parameters=state["penalty"],
        failures=state["failures"],
        iterations=state["iterations"],
        modes=state["modes"],
        misfit_z=state["misfit_z"],
        contrast_share=state["contrast_share"],
        opposed=state.get("opposed", ()),
        tail_claims=state.get("tail_claims", 0.0),
        shrinkage={name: Shrinkage(*values) for name, values in state["shrinkage"].items()},
    )
