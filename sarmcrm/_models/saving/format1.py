"""Turning the state of a file of format 1 into that of format 2."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._data.formulas.factors import needs_floats
from sarmcrm._models.saving.tables_state import State, sparse_state
from sarmcrm._models.saving.values import index_from
from sarmcrm._references import Reference

# Format 1 held the state of patsy's own splines, under the names that patsy then gave it.
_SPLINE_KEYS = {"_all_knots": "knots", "_constraints": "constraints"}


def to_format2(old: State) -> State:
    about, recipe, clustering, book = (
        old["description"],
        old["recipe"],
        old["clustering"],
        old["book"],
    )
    tables = book and _tables(book)
    independent = old["independent"]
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
        "report": [
            [e[key] for key in ("action", "unit", "rows", "reason", "examples")]
            for e in old["report"]
        ],
        "estimates": {
            **old["fit"],
            "released_cov": old["released_cov"],
            "contrast_share": np.nan,
            "shrinkage": {},
        },
        "clustering": [clustering[key] for key in ("kind", "codes", "use_correction", "groups")],
        "options": [old["options"]["method"], old["options"]["maxiter"]],
        "known": {"independent": [independent[key] for key in ("params", "z", "failure")]}
        if independent
        else {},
        "use_t": old["use_t"],
        "tables": tables,
    }


def _treatments(report: list[State]) -> list[str]:
    """They were not kept, but the report shows each that had any effect."""
    done = " ".join(f"{entry['action']} {entry['reason']}" for entry in report)
    mismatch = "raise"
    if "recounted" in done:
        mismatch = "recount"
    elif "absent amounts" in done:
        mismatch = "keep"
    return [
        "drop" if "orphans" in done else "raise",
        mismatch,
        "drop" if "nonpositive" in done else "raise",
        "drop",
    ]


def _constants(inputs: State, tables: State | None) -> State:
    frame = tables["policies"] if tables else pd.DataFrame()
    given = {k: frame[name] for k, name in inputs.items() if name == f"<{k}>" and name in frame}
    return {k: float(values.iloc[0]) for k, values in given.items() if values.nunique() == 1}


def _response(name: Any, computed: tuple[str, ...]) -> State | None:
    if name in computed:
        nodes = list(ast.walk(ast.parse(name, mode="eval")))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = {n.id for n in nodes if isinstance(n, ast.Name) and n not in called} - {"np"}
        return {"code": name, "columns": {n: n for n in names}, "scope": {"np": Reference("numpy")}}
    return None if name == "" else {"code": f"Q({name!r})", "columns": {name: name}}


def _formula(old: State) -> State:
    basis = old["basis"]
    return {
        "text": old["text"],
        "names": old["names"],
        "rotation": None if basis is None else [np.arange(len(basis)), basis],
        "factors": [_factor(factor) for factor in old["factors"]],
        "blocks": [
            [
                b["term"],
                b["factors"],
                [None if c is None else sparse_state(c) for c in b["contrasts"]],
                b["width"],
            ]
            for b in old["blocks"]
        ],
    }


def _factor(old: State) -> State:
    """A transform's state was keyed by its function's name and its place from the left."""
    keys = [re.fullmatch(r"_patsy_stobj(\d+)__(.+)__", key) for key in old["memory"]]
    states = {int(key[1]): old["memory"][key[0]] for key in keys if key}
    functions = {key[2] for key in keys if key}
    calls = [
        node
        for node in ast.walk(ast.parse(old["code"], mode="eval"))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in functions
    ]
    transforms = {}
    for place, call in enumerate(sorted(calls, key=lambda node: node.col_offset)):
        state = states[place]
        if "_constraints" in state:
            state = {new: state[key] for key, new in _SPLINE_KEYS.items() if key in state}
        transforms[ast.unparse(call)] = state
    types = {name: ["f"] for name in old["columns"] if needs_floats(old["code"])}
    kept = {key: old[key] for key in ("code", "columns", "scope", "levels")}
    return {**kept, "transforms": transforms, "types": types}


def _tables(book: State) -> State:
    old = book["portfolio"]
    designs = [old["freq_design"], old["sev_design"]]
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
    if "values" in state:
        return state["values"]
    column = pd.Categorical.from_codes(state["codes"], state["levels"], bool(state["ordered"]))
    return np.asarray(column) if state["ordered"] is None else column
