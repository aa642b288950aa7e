"""Turning the state of a file of format 1 into that of format 2."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.formulas.evaluation import called_name
from sarmcrm._data.formulas.factors import needs_floats
from sarmcrm._models.saving.tables_state import State, sparse_state
from sarmcrm._models.saving.values import index_from
from sarmcrm._references import Reference

# Format 1 held the state of patsy's own splines, under the names that patsy then gave it.
_SPLINE_KEYS = {"_all_knots": "knots", "_constraints": "constraints"}


def to_format2(old: State) -> State:
    about = old["description"]
    recipe = old["recipe"]
    clustering = old["clustering"]
    tables = _tables(old["book"]) if old["book"] else None
    report = []
    for entry in old["report"]:
        report.append([entry[key] for key in ("action", "unit", "rows", "reason", "examples")])
    known = {}
    if old["independent"]:
        known["independent"] = [old["independent"][key] for key in ("params", "z", "failure")]
    return {
        "model": {
            **old["spec"],
            "count_family": old["count_family"],
            "severity_family": old["severity_family"],
            "copula": "sarmanov",
            "kernels": old["kernels"],
            "among": "policies",
            "fixed_amounts": (),
        },
        "reader": {
            "formulas": [_formula(formula) for formula in old["formulas"]],
            "responses": [
                _response(recipe[side], recipe["computed"]) for side in ("count", "amount")
            ],
            "keys": [recipe["keys"], recipe["keys"]],
            "inputs": [recipe["inputs"], _constants(recipe["inputs"], tables)],
            "claim_columns": recipe["claim_columns"],
            "treatments": _treatments(old["report"]),
            "from_arrays": recipe["from_arrays"],
        },
        "data": [about[key] for key in ("policies", "claims", "fingerprint", "requested_order")],
        "report": report,
        "estimates": {
            **old["fit"],
            "released_cov": old["released_cov"],
            "contrast_share": np.nan,
            "shrinkage": {},
        },
        "clustering": [clustering[key] for key in ("kind", "codes", "use_correction", "groups")],
        "options": [old["options"]["method"], old["options"]["maxiter"]],
        "known": known,
        "use_t": old["use_t"],
        "tables": tables,
    }


def _treatments(report: list[State]) -> list[str]:
    """Format 1 did not keep the treatments, but its report shows each that had any effect."""
    done = " ".join(f"{entry['action']} {entry['reason']}" for entry in report)
    mismatch = "raise"
    if "recounted" in done:
        mismatch = "recount"
    elif "absent amounts" in done:
        mismatch = "keep"
    orphans = "drop" if "orphans" in done else "raise"
    nonpositive = "drop" if "nonpositive" in done else "raise"
    missing = "drop"
    return [orphans, mismatch, nonpositive, missing]


def _constants(inputs: State, tables: State | None) -> State:
    """The keywords that were given as one number. Only the saved policies can show which."""
    if not tables:
        return {}
    frame = tables["policies"]
    constants = {}
    for keyword, name in inputs.items():
        if name == f"<{keyword}>" and name in frame and frame[name].nunique() == 1:
            constants[keyword] = float(frame[name].iloc[0])
    return constants


def _response(name: Any, computed: tuple[str, ...]) -> State | None:
    """The state of a left-hand side, of which format 1 kept only the text."""
    if name in computed:
        nodes = list(ast.walk(ast.parse(name, mode="eval")))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = {n.id for n in nodes if isinstance(n, ast.Name) and n not in called} - {"np"}
        return {"code": name, "columns": {n: n for n in names}, "scope": {"np": Reference("numpy")}}
    if name == "":  # the claim rows were counted
        return None
    return {"code": f"Q({name!r})", "columns": {name: name}}


def _formula(old: State) -> State:
    basis = old["basis"]  # it rotated all the columns
    rotation = None if basis is None else [np.arange(len(basis)), basis]
    return {
        "text": old["text"],
        "names": old["names"],
        "rotation": rotation,
        "factors": [_factor(factor) for factor in old["factors"]],
        "blocks": [_block(block) for block in old["blocks"]],
    }


def _block(old: State) -> list[Any]:
    contrasts = [None if c is None else sparse_state(c) for c in old["contrasts"]]
    return [old["term"], old["factors"], contrasts, old["width"]]


def _factor(old: State) -> State:
    """Format 1 keyed a transform's state by its function's name and its place from the left."""
    states = {}
    functions = set()
    for key, state in old["memory"].items():
        if found := re.fullmatch(r"_patsy_stobj(\d+)__(.+)__", key):
            states[int(found[1])] = state
            functions.add(found[2])
    nodes = ast.walk(ast.parse(old["code"], mode="eval"))
    calls = [n for n in nodes if isinstance(n, ast.Call) and called_name(n) in functions]
    calls.sort(key=lambda call: call.col_offset)
    transforms = {}
    for place, call in enumerate(calls):
        state = states[place]
        if "_constraints" in state:
            state = {new: state[key] for key, new in _SPLINE_KEYS.items() if key in state}
        transforms[ast.unparse(call)] = state
    types = {name: ["f"] for name in old["columns"] if needs_floats(old["code"])}
    kept = {key: old[key] for key in ("code", "columns", "scope", "levels")}
    return {**kept, "transforms": transforms, "types": types}


def _tables(book: State) -> State:
    old = book["portfolio"]
    designs = [old["freq_design"], old["sev_design"]]  # plain matrices, so every column is dense
    return {
        **{key: old[key] for key in ("counts", "policy", "amounts", "deductible", "limit")},
        "designs": [[x.shape[1], x, np.arange(x.shape[1]), []] for x in designs],
        "offsets": [old["freq_offset"], old["sev_offset"]],
        "weights": 1.0,
        "policies": _frame(book["policies"]),
        "claims": _frame(book["claims"]),
        "kept": book["kept"],
        "claim_positions": book["claim_rows"],
    }


def _frame(state: State) -> pd.DataFrame:
    index = index_from([_column(level) for level in state["index"]], state["index_names"])
    return pd.DataFrame({name: _column(column) for name, column in state["columns"].items()}, index)


def _column(state: State) -> Any:
    """Labels were kept as codes. Their "ordered" is None if the column was not a categorical."""
    if "values" in state:
        return state["values"]
    column = pd.Categorical.from_codes(state["codes"], state["levels"], bool(state["ordered"]))
    return np.asarray(column) if state["ordered"] is None else column
