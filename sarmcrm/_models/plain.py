"""Values as Python builtins alone, so that no library's version can affect a saved file.

A tuple is a tagged value; real tuples, too, are tagged.
"""

from __future__ import annotations

import zlib
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from sarmcrm._exceptions import SarmCRMWarning, warn
from sarmcrm._references import Reference


def encode(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, list | range):
        return [encode(item) for item in value]
    if isinstance(value, tuple | set | frozenset):
        return "tuple" if isinstance(value, tuple) else "set", encode(list(value))
    if isinstance(value, dict):
        return "dict", encode(list(value)), encode(list(value.values()))
    if isinstance(value, np.ndarray | np.generic):
        return _encode_array(np.asarray(value))
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat()
    if isinstance(value, pd.Series):  # a look-up table that a formula maps a column through
        return encode(value.to_dict())
    if isinstance(value, Reference):
        return "reference", value.module, value.name
    if (
        not hasattr(value, "__name__")
        and hasattr(value, "__dict__")
        and not hasattr(value, "columns")
    ):
        return "object", encode(portable(type(value))), encode(vars(value))
    return encode(portable(value))


def portable(target: Any) -> Reference:
    reference = Reference.to(target)
    if not reference.is_portable:
        warn(
            f"The model uses {reference}, which is saved by name but is not in an importable "
            "module. The summary and tests will work after loading, but predictions need it.",
            SarmCRMWarning,
        )
    return reference


def _encode_array(array: np.ndarray[Any, Any]) -> Any:
    if array.dtype.kind in "OU":
        return "objects", array.shape, encode(array.ravel().tolist())
    if array.dtype.kind == "f":
        array = array.astype(float, copy=False)
    order = "F" if array.flags.f_contiguous else "C"
    packed = array.nbytes < 2**20  # large arrays are mostly noise, which would not shrink
    content = array.tobytes(order)  # type: ignore[arg-type]
    return (
        "array",
        array.dtype.str,
        array.shape,
        order,
        packed,
        zlib.compress(content) if packed else content,
    )


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, tuple):
        return value
    match value:
        case "tuple", items:
            return tuple(decode(items))
        case "set", items:
            return set(decode(items))
        case "dict", keys, values:
            return dict(zip(decode(keys), decode(values)))
        case "array", dtype, shape, order, packed, content:
            flat = np.frombuffer(zlib.decompress(content) if packed else content, dtype).copy()
            return flat.reshape(shape, order=order)
        case "objects", shape, items:
            return np.fromiter(decode(items), object).reshape(shape)
        case "timestamp", text:
            return pd.Timestamp(text)
        case "reference", module, name:
            return Reference(module, name)
        case "object", kind, attributes:
            return _rebuild(decode(kind), decode(attributes))
    raise ValueError(f"The saved results are damaged: {value[0]!r} is no known kind of value.")


def _rebuild(kind: Reference, attributes: dict[str, Any]) -> Any:
    """An instance of a user's class, or the reference to it if that cannot be imported."""
    try:
        instance = object.__new__(kind.resolve())
    except ImportError:
        return kind
    vars(instance).update(attributes)
    return instance


def frame_state(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index
    return {
        "columns": {name: _column_state(series) for name, series in frame.items()},
        "index": [
            _column_state(pd.Series(index.get_level_values(i))) for i in range(index.nlevels)
        ],
        "index_names": list(index.names),
    }


def frame_from(state: dict[str, Any]) -> pd.DataFrame:
    levels, names = [_column_from(level) for level in state["index"]], state["index_names"]
    index = pd.MultiIndex.from_arrays(levels, names=names)
    columns = {name: _column_from(column) for name, column in state["columns"].items()}
    return pd.DataFrame(columns, index if len(levels) > 1 else pd.Index(levels[0], name=names[0]))


def _column_state(series: pd.Series) -> dict[str, Any]:
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return {"values": series.to_numpy()}
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    codes, levels = (
        (series.cat.codes, series.cat.categories) if categorical else pd.factorize(series)
    )
    simple = str | int | float | pd.Timestamp
    return {
        "codes": np.asarray(codes),
        "levels": [
            x if isinstance(x, simple) else float(x) if isinstance(x, Number) else str(x)  # type: ignore[arg-type]
            for x in levels.tolist()
        ],
        "ordered": bool(series.cat.ordered) if categorical else None,
    }


def _column_from(state: dict[str, Any]) -> Any:
    if "values" in state:
        return state["values"]
    column = pd.Categorical.from_codes(state["codes"], state["levels"], bool(state["ordered"]))
    return np.asarray(column) if state["ordered"] is None else column
