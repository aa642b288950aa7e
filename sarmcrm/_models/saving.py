"""The saved form of results: a versioned dict of plain values.

The keys written here are the file format. To change one, raise FORMAT, and have `read` turn the
older form into the newer; tests open a file of every format.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from sarmcrm._analysis.fitted import Fitted
from sarmcrm._data.book import Book
from sarmcrm._data.factors import Factor
from sarmcrm._data.formula import Block, Formula
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.recipe import Recipe
from sarmcrm._data.report import DataReport, Entry, Rows
from sarmcrm._estimation.fit import Fit, IndependentFit
from sarmcrm._estimation.parameters import Specification
from sarmcrm._estimation.sandwich import Clustering
from sarmcrm._estimation.search import Options
from sarmcrm._models.description import Description
from sarmcrm._models.plain import decode, encode, frame_from, frame_state
from sarmcrm._probability.count_families import COUNT_FAMILIES, CountFamily
from sarmcrm._probability.kernels import FGM, CalibratedPair, HuangKotz, Kernel, Mirror
from sarmcrm._probability.severity_families import SEVERITY_FAMILIES, SeverityFamily
from sarmcrm._references import Reference
from sarmcrm._version import __version__

FORMAT = 1
# By name, because that module sits above this layer.
_OPENER = Reference("sarmcrm._saved", "open_results")

# Saved keys that are also the names of attributes.
_SPEC = "estimator order pairs coherent"
_DESCRIPTION = "requested_order policies claims claimants fingerprint"
_RECIPE = "keys count amount computed inputs claim_columns from_arrays"
_FORMULA = "text names basis"
_FACTOR = "code columns scope memory levels"
_BLOCK = "term factors contrasts width"
_ENTRY = "action unit rows reason examples"
_FIT = "params cov fixed boundary objectives penalty failures iterations modes misfit_z"
_INDEPENDENT = "params z failure"
_CLUSTERING = "kind codes use_correction groups"
_OPTIONS = "fixed method maxiter"
_PORTFOLIO = "counts freq_design freq_offset policy amounts sev_design sev_offset deductible limit"


class Saved(NamedTuple):
    description: Description
    fitted: Fitted
    independent: IndependentFit | None
    use_t: bool


def _get(record: object, keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys.split()}


def reduce(saved: Saved) -> tuple[Any, ...]:
    """What pickle is to store: the name of the opening function, the format, and the state."""
    description, fitted = saved.description, saved.fitted
    spec, recipe, fit = description.spec, description.recipe, fitted.fit
    state = {
        "spec": _get(spec, _SPEC),
        "count_family": _family_state(spec.count_family, COUNT_FAMILIES),
        "severity_family": _family_state(spec.severity_family, SEVERITY_FAMILIES),
        "kernels": [_kernel_state(spec.count_kernel), _kernel_state(spec.claim_kernel)],
        "description": _get(description, _DESCRIPTION),
        "recipe": _get(recipe, _RECIPE),
        "formulas": [_formula_state(recipe.freq), _formula_state(recipe.sev)],
        "report": [_get(entry, _ENTRY) for entry in description.report._entries],
        "fit": _get(fit, _FIT),
        "released_cov": fit.released_cov if fit.boundary else None,
        "independent": saved.independent and _get(saved.independent, _INDEPENDENT),
        "clustering": _get(fitted.clustering, _CLUSTERING),
        "options": _get(fitted.options, _OPTIONS),
        "use_t": saved.use_t,
        "book": fitted.rows and _book_state(fitted.rows.slim(recipe)),
    }
    return _OPENER.resolve(), (FORMAT, __version__, encode(state))


def read(file_format: int, version: str, encoded: Any) -> Saved:
    if file_format > FORMAT:
        raise ValueError(
            f"These results were saved by a newer sarmcrm ({version}, format {file_format}). This "
            f"version reads formats up to {FORMAT}: upgrade sarmcrm to open them."
        )
    state = decode(encoded)
    count_kernel, claim_kernel = map(_kernel_from, state["kernels"])
    spec = Specification(
        count_family=_family_from(state["count_family"], COUNT_FAMILIES, CountFamily),
        severity_family=_family_from(state["severity_family"], SEVERITY_FAMILIES, SeverityFamily),
        count_kernel=count_kernel,
        claim_kernel=claim_kernel,
        **state["spec"],
    )
    freq, sev = map(_formula_from, state["formulas"])
    recipe = Recipe(freq, sev, **state["recipe"])
    report = DataReport(tuple(Entry(**entry) for entry in state["report"]))
    description = Description(spec, recipe, report, **state["description"])
    released = state["fit"]["cov"] if state["released_cov"] is None else state["released_cov"]
    fitted = Fitted(
        Fit(description.layout, released_cov=released, **state["fit"]),
        recipe,
        state["book"] and _book_from(state["book"], recipe),
        Clustering(**state["clustering"]),
        Options(**state["options"]),
    )
    independent = state["independent"] and IndependentFit(**state["independent"])
    return Saved(description, fitted, independent, state["use_t"])


def _family_state(family: Any, known: Mapping[str, type]) -> dict[str, Any]:
    own = None if type(family) in known.values() else family
    return {
        "name": family.name,
        "shapes": tuple(family.shapes),
        "own": getattr(own, "_missing", own),
    }


def _family_from(state: dict[str, Any], known: Mapping[str, type], base: type) -> Any:
    own = state["own"]
    if not isinstance(own, Reference):
        return own or known[state["name"]]()
    # The user's class is not importable here. This one names the parameters, and else says so.
    members = {name: lambda *_: own.resolve() for name in getattr(base, "__abstractmethods__", ())}
    labels = {"name": state["name"], "shapes": state["shapes"], "_missing": own}
    return type("MissingFamily", (base,), members | labels)()


def _kernel_state(kernel: Kernel) -> dict[str, Any]:
    if isinstance(kernel, Mirror):
        return {"kind": "mirror", "of": _kernel_state(kernel.original)}
    if isinstance(kernel, HuangKotz):
        return {"kind": "huang-kotz", "p": kernel.p}
    if isinstance(kernel, CalibratedPair):
        return {"kind": "table", "pi": kernel.pi, "table": kernel._table}
    if isinstance(kernel, FGM):
        return {"kind": "fgm"}
    raise TypeError(f"{kernel!r} cannot be saved. Define your own kernel as a CalibratedPair.")


def _kernel_from(state: dict[str, Any]) -> Kernel:
    if state["kind"] == "mirror":
        return _kernel_from(state["of"]).mirror()
    if state["kind"] == "table":
        kernel = object.__new__(CalibratedPair)
        kernel._tabulate(state["pi"], state["table"])
        return kernel
    return HuangKotz(state["p"]) if state["kind"] == "huang-kotz" else FGM()


def _formula_state(formula: Formula) -> dict[str, Any]:
    return {
        **_get(formula, _FORMULA),
        "factors": [_get(factor, _FACTOR) for factor in formula.factors.values()],
        "blocks": [_get(block, _BLOCK) for block in formula.blocks],
    }


def _formula_from(state: dict[str, Any]) -> Formula:
    factors = {factor["code"]: Factor(**factor) for factor in state["factors"]}
    blocks = tuple(Block(**block) for block in state["blocks"])
    return Formula(state["text"], factors, blocks, state["names"], state["basis"])


def _book_state(book: Book) -> dict[str, Any]:
    return {
        "portfolio": _get(book.portfolio, _PORTFOLIO),
        "policies": frame_state(book.policies.frame),
        "claims": frame_state(book.claims.frame),
        "kept": book.kept,
        "claim_rows": book.claim_rows,
    }


def _book_from(state: dict[str, Any], recipe: Recipe) -> Book:
    policies = Rows(frame_from(state["policies"]), "policy", recipe.keys)
    claims = Rows(frame_from(state["claims"]), "claim")
    return Book(
        Portfolio(**state["portfolio"]), policies, claims, state["kept"], state["claim_rows"]
    )
