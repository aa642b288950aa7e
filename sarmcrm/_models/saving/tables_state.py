"""The part of the saved format that holds the formulas and the fitted tables."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sarmcrm._data.design.conditioning import Rotation
from sarmcrm._data.design.matrix import Coded, Design
from sarmcrm._data.formulas.blocks import Block
from sarmcrm._data.formulas.column_types import ColumnType
from sarmcrm._data.formulas.evaluation import Learnt
from sarmcrm._data.formulas.factors import Factor, Sample
from sarmcrm._data.formulas.formula import Formula
from sarmcrm._data.formulas.smooths import SmoothBlock, Spline
from sarmcrm._data.inputs import Inputs
from sarmcrm._data.portfolio import Portfolio
from sarmcrm._data.reader import RowReader
from sarmcrm._data.rows import Rows
from sarmcrm._data.tables.cleaning import Treatments
from sarmcrm._data.tables.fitted_tables import Dropped, FittedTables

State = dict[str, Any]


def sparse_state(matrix: Any) -> list[Any]:
    entries = sparse.coo_array(matrix)
    return [list(entries.shape), entries.row.tolist(), entries.col.tolist(), entries.data.tolist()]


def sparse_from(state: list[Any]) -> sparse.csr_array:
    shape, rows, columns, values = state
    places = np.array(rows, np.intp), np.array(columns, np.intp)
    return sparse.csr_array((np.array(values, float), places), tuple(shape))


def reader_state(reader: RowReader) -> State:
    treatments = reader.treatments
    count = None if reader.count_response is None else _factor_state(reader.count_response)
    return {
        "formulas": [formula_state(reader.count), formula_state(reader.severity)],
        "responses": [count, _factor_state(reader.amount_response)],
        "keys": [reader.keys, reader.claim_keys],
        "inputs": [dict(reader.inputs.columns), dict(reader.inputs.constants)],
        "claim_columns": reader.claim_columns,
        "treatments": [
            treatments.orphans,
            treatments.mismatch,
            treatments.nonpositive,
            treatments.missing,
        ],
        "from_arrays": reader.from_arrays,
    }


def reader_from(state: State) -> RowReader:
    count, amount = state["responses"]
    count_response = None if count is None else _factor_from(count)
    return RowReader(
        count=formula_from(state["formulas"][0]),
        severity=formula_from(state["formulas"][1]),
        count_response=count_response,
        amount_response=_factor_from(amount),
        keys=state["keys"][0],
        claim_keys=state["keys"][1],
        inputs=Inputs(*state["inputs"]),
        claim_columns=state["claim_columns"],
        treatments=Treatments(*state["treatments"]),
        from_arrays=state["from_arrays"],
    )


def formula_state(formula: Formula) -> State:
    rotation = None
    if formula.rotation is not None:
        rotation = [formula.rotation.columns, formula.rotation.matrix]
    return {
        "text": formula.text,
        "names": formula.names,
        "rotation": rotation,
        "factors": [_factor_state(factor) for factor in formula.factors.values()],
        "blocks": [_block_state(block) for block in formula.blocks],
    }


def _block_state(block: Block) -> list[Any]:
    contrasts = [None if c is None else sparse_state(c) for c in block.contrasts]
    state = [block.term, block.factors, contrasts, block.width, block.is_penalised]
    if isinstance(block, SmoothBlock):
        state.append(list(block.spline))
        if block.level is not None or block.direction:
            state.append({"level": block.level, "direction": block.direction})
    return state


def _block_from(state: list[Any], factors: dict[str, Factor]) -> Block:
    term, codes, contrasts, width, *later = state
    contrasts = tuple(None if c is None else sparse_from(c) for c in contrasts)
    # Older files end at the width. In those, only shrink() had a prior.
    is_penalised = later[0] if later else any(factors[code].shrunk for code in codes)
    if len(later) > 1:
        keywords = {"spline": Spline(*later[1]), **(later[2] if len(later) > 2 else {})}
        return SmoothBlock(term, codes, contrasts, width, is_penalised, **keywords)
    return Block(term, codes, contrasts, width, is_penalised)


def formula_from(state: State) -> Formula:
    factors = {factor["code"]: _factor_from(factor) for factor in state["factors"]}
    blocks = tuple(_block_from(block, factors) for block in state["blocks"])
    rotation = None if state["rotation"] is None else Rotation(*state["rotation"])
    return Formula(state["text"], factors, blocks, state["names"], rotation)


# A factor's keys that are left out of a file where they have these values.
_FACTOR_DEFAULTS: State = {
    "expression": None,
    "scope": {},
    "transforms": {},
    "summaries": {},
    "types": {},
    "levels": None,
    "base": 0,
    "shrunk": False,
    "by_row": True,
    "sample": None,
    "saw_gaps": True,
}


def _factor_state(factor: Factor) -> State:
    transforms, summaries = factor.learnt or ({}, {})
    expression = None if factor.expression == factor.code else factor.expression
    types = {}
    for name, kind in factor.types.items():
        types[name] = [kind.kind, kind.categories, kind.ordered, kind.time_zone]
    sample = None if factor.sample is None else [factor.sample.columns, factor.sample.values]
    state = {
        "expression": expression,
        "scope": factor.scope,
        "transforms": transforms,
        "summaries": summaries,
        "types": types,
        "levels": factor.levels,
        "base": factor.base,
        "shrunk": factor.shrunk,
        "by_row": factor.by_row,
        "sample": sample,
        "saw_gaps": factor.saw_gaps or factor.is_plain,  # a plain term has no use for it
    }
    unusual = {key: value for key, value in state.items() if value != _FACTOR_DEFAULTS[key]}
    return {"code": factor.code, "columns": factor.columns, **unusual}


def _factor_from(state: State) -> Factor:
    state = _FACTOR_DEFAULTS | state
    sample = None if state["sample"] is None else Sample(*state["sample"])
    return Factor(
        code=state["code"],
        expression=state["expression"] or state["code"],
        columns=state["columns"],
        scope=dict(state["scope"]),
        learnt=Learnt(dict(state["transforms"]), dict(state["summaries"])),
        types={name: ColumnType(*values) for name, values in state["types"].items()},
        levels=state["levels"],
        base=state["base"],
        shrunk=state["shrunk"],
        by_row=state["by_row"],
        sample=sample,
        saw_gaps=state["saw_gaps"],
    )


def _design_state(design: Design) -> list[Any]:
    parts = []
    for part in design.parts:
        codes = part.codes.astype(np.int32)  # half the size, and no factor has more levels
        parts.append([part.columns, codes, sparse_state(part.coding), part.scale])
    return [design.width, design.dense, design.dense_columns, parts]


def _design_from(state: list[Any]) -> Design:
    width, dense, dense_columns, parts = state
    coded = []
    for columns, codes, coding, scale in parts:
        coded.append(Coded(columns, codes.astype(np.intp), sparse_from(coding), scale))
    return Design(width, np.asfortranarray(dense), dense_columns, tuple(coded))


def tables_state(tables: FittedTables) -> State:
    data = tables.portfolio
    optional: State = {}
    if tables.dropped is not None:
        optional["dropped"] = [tables.dropped.frame, tables.dropped.counts]
    if np.ndim(data.repeats):
        optional["repeats"] = data.repeats
    return optional | {
        "counts": data.counts,
        "designs": [_design_state(data.count_design), _design_state(data.severity_design)],
        "offsets": [data.count_offset, data.severity_offset],
        "policy": data.policy,
        "amounts": data.amounts,
        "deductible": data.deductible,
        "limit": data.limit,
        "weights": data.weights,
        "policies": tables.policies.frame,
        "claims": tables.claims.frame,
        "kept": tables.kept,
        "claim_positions": tables.claim_positions,
    }


def tables_from(state: State, reader: RowReader) -> FittedTables:
    portfolio = Portfolio(
        counts=state["counts"],
        count_design=_design_from(state["designs"][0]),
        count_offset=state["offsets"][0],
        policy=state["policy"],
        amounts=state["amounts"],
        severity_design=_design_from(state["designs"][1]),
        severity_offset=state["offsets"][1],
        deductible=state["deductible"],
        limit=state["limit"],
        weights=state["weights"],
        limit_is_amount_so_far=reader.is_per_claim("limit"),
        repeats=state.get("repeats", 1),
    )
    policies = Rows(state["policies"], "policy", reader.keys)
    claims = Rows(state["claims"], "claim")
    dropped = Dropped(*state["dropped"]) if "dropped" in state else None
    return FittedTables(
        portfolio, policies, claims, state["kept"], state["claim_positions"], dropped
    )
