"""Values as Python builtins alone, so that no library's version can affect a saved file.

A value that is not a list or a simple scalar becomes a tuple whose first item is a tag, so real
tuples are tagged too. A user's object that is not plain data is kept by its importable name, or
else as a pickle of its own. If that fails to open, the rest of the file still does.
"""

from __future__ import annotations

import datetime
import pickle
import re
import zlib
import zoneinfo
from decimal import Decimal
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from sarmcrm._data.columns import portable_zone, zone_of
from sarmcrm._exceptions import SarmCRMWarning, warn
from sarmcrm._references import Reference
from sarmcrm._typing import Array

_PICKLE_PROTOCOL = 4  # fixed, so that a newer Python writes nothing that an older one cannot read
# Arrays between these sizes, in bytes, are compressed. Smaller ones have little to save, and
# larger ones are mostly noise, which would not shrink.
_SMALL_ARRAY = 200
_LARGE_ARRAY = 2**20
# pandas 2.2 renamed these frequencies of periods. A file has the names of the pandas that wrote it.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
if pd.offsets.Hour().freqstr == "H":
    _RENAMED = {new: old for old, new in _RENAMED.items()}


class Encoder:
    """Encodes for a file if `durable`, and else for another process, where code can travel too."""

    def __init__(self, durable: bool) -> None:
        self.durable = durable

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            return float(value) if value.dtype.kind == "f" else value.item()
        if value is None or kind in (bool, int, float, str, bytes):
            return value
        if kind in (list, range):
            return [self(item) for item in value]
        if kind is tuple:
            return "tuple", self(list(value))
        if kind in (set, frozenset):
            return "set", self(list(value))
        if kind is dict:
            return "dict", self(list(value)), self(list(value.values()))
        if kind is np.ndarray:
            return self._array(value)
        if isinstance(value, np.generic):
            return "scalar", self._array(np.asarray(value))
        if kind is Reference:
            return "reference", value.module, value.name
        return self._of_pandas(value) or self._object(value)

    def _array(self, array: Array) -> Any:
        if array.dtype.kind in "OU":
            return "objects", array.shape, self(array.ravel().tolist())
        if array.dtype.kind == "f" and array.dtype.itemsize > 8:  # its layout varies by platform
            array = array.astype(float, copy=False)
        order = "F" if array.flags.f_contiguous else "C"
        content = array.tobytes(order)  # type: ignore[arg-type]
        packed = _SMALL_ARRAY < array.nbytes < _LARGE_ARRAY
        if packed:
            content = zlib.compress(content)
        return "array", array.dtype.str, array.shape, order, packed, content

    def _of_pandas(self, value: Any) -> Any:
        """The encoding of a pandas object, a date or a decimal, and None for anything else."""
        if isinstance(value, datetime.datetime) and value.tzinfo is not None:
            return "timestamp", value.isoformat(), self(portable_zone(value.tzinfo))
        if isinstance(value, pd.Timestamp):
            return "timestamp", value.isoformat()
        if isinstance(value, pd.Timedelta):
            return "timedelta", value.isoformat()
        if isinstance(value, pd.Interval):
            return "interval", self(value.left), self(value.right), value.closed
        if isinstance(value, pd.Period):
            return "period", value.start_time.isoformat(), value.freqstr
        if type(value) in (datetime.date, datetime.datetime, Decimal):
            return type(value).__name__, str(value)
        if isinstance(value, pd.Index):
            levels = []
            for i in range(value.nlevels):
                levels.append(self._column(pd.Series(value.get_level_values(i))))
            return "index", levels, self(list(value.names))
        if isinstance(value, pd.Series):
            return "series", self._column(value), self(value.index), self(value.name)
        if isinstance(value, pd.DataFrame):
            columns = [self._column(series) for _, series in value.items()]
            return "frame", columns, self(list(value.columns)), self(value.index)
        return None

    def _column(self, series: pd.Series) -> Any:
        if isinstance(series.dtype, np.dtype) and series.dtype != object:
            return self._array(series.to_numpy())
        # A nullable float32 stays a float32, so that its 0.699999988 is still read as 0.7.
        if series.dtype.kind == "f" and series.dtype.itemsize == 4:
            return self._array(series.to_numpy(np.float32, na_value=np.nan))
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            in_utc = series.dt.tz_convert(None).to_numpy()
            return "zoned", self._array(in_utc), self(zone_of(series))
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes = series.cat.codes.to_numpy()
            levels = series.cat.categories.tolist()
            return "categorical", self._array(codes), self(levels), bool(series.cat.ordered)
        try:
            codes, levels = pd.factorize(series)
        except TypeError:  # cells such as lists, which no formula can read
            return self._array(series.to_numpy(object))
        return "coded", self._array(codes), self(levels.tolist())

    def _object(self, value: Any) -> Any:
        """A user's object, by name or as a pickle. A pickle comes with a name to fall back on."""
        if callable(value):
            reference = Reference.to(value)
        else:  # a name that cannot be imported, but tells a message what is missing
            reference = Reference(type(value).__module__, f"<{type(value).__name__}>")
        # A function or a class is kept by name. An instance may have a state, so it is pickled if
        # it can be.
        if reference.is_portable and hasattr(value, "__name__"):
            return self(reference)
        try:
            content = pickle.dumps(value, _PICKLE_PROTOCOL)
        except Exception:  # each object has its own way of refusing
            content = b""
        if content and b"__main__" not in content:  # another process has another __main__
            return "pickled", content, self(reference)
        if reference.is_portable:
            return self(reference)
        if not self.durable:
            try:
                return "pickled", cloudpickle.dumps(value), self(reference)
            except Exception:
                pass
        warn(
            f"The model uses {reference}, which cannot be kept: it is not in an importable module. "
            "The summary and tests will work after loading, but predictions need it. Define it in "
            "a module, or compute the term as a column.",
            SarmCRMWarning,
        )
        if content and not callable(value):
            return "pickled", content, self(reference)
        return self(reference)


def decode(value: Any) -> Any:
    """The inverse of `Encoder`."""
    if isinstance(value, list):
        return [decode(item) for item in _with_zone(value)]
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
            if packed:
                content = zlib.decompress(content)
            flat = np.frombuffer(content, dtype).copy()  # a view of bytes would be read-only
            return flat.reshape(shape, order=order)
        case "scalar", array:
            return decode(array)[()]
        case "objects", shape, items:
            return np.fromiter(decode(items), object).reshape(shape)
        case "reference", module, name:
            return Reference(module, name)
        case "pickled", content, reference:
            try:
                return pickle.loads(content)
            except Exception:  # what it names is gone; that is said when a prediction needs it
                return decode(reference)
        case "object", kind, attributes:  # written by format 1 alone
            return _rebuild(decode(kind), attributes)
    return _of_pandas(value)


def _of_pandas(value: tuple[Any, ...]) -> Any:
    match value:
        case "timestamp", text:
            return pd.Timestamp(text)
        case "timestamp", text, zone:
            return pd.Timestamp(text).tz_convert(decode(zone))
        case "timedelta", text:
            return pd.Timedelta(text)
        case "interval", left, right, closed:
            return pd.Interval(*decode([left, right]), closed)
        case "period", start, frequency:
            # The unit lies between a multiple and an anchor, as in "2A-DEC".
            local = re.sub("[A-Za-z]+", lambda m: _RENAMED.get(m[0], m[0]), frequency, count=1)
            return pd.Period(start, local)
        case "date" | "datetime" as kind, text:
            return getattr(datetime, kind).fromisoformat(text)
        case "Decimal", text:
            return Decimal(text)
        case "zoned", times, zone:
            return pd.DatetimeIndex(decode(times), tz="UTC").tz_convert(decode(zone)).array
        case "categorical", codes, levels, ordered:
            return pd.Categorical.from_codes(decode(codes), decode(levels), ordered)
        case "coded", codes, levels:
            dtype = None if levels else object
            distinct = pd.Series(decode(levels), dtype=dtype).array
            return distinct.take(decode(codes), allow_fill=True)  # the code -1 is a missing value
        case "index", levels, names:
            return index_from(decode(levels), decode(names))
        case "series", values, index, name:
            return pd.Series(decode(values), decode(index), name=decode(name))
        case "frame", columns, names, index:
            by_position = dict(enumerate(decode(columns)))  # the names need not be unique
            frame = pd.DataFrame(by_position, decode(index))
            return frame.set_axis(decode(names), axis=1)
    raise ValueError(f"The saved results are damaged: {value[0]!r} is no known kind of value.")


def _with_zone(items: list[Any]) -> list[Any]:
    """Encoded times or bands of them, given a zone if an older file kept only their UTC offsets.

    pandas needs one zone for them all. Any zone with these offsets gives the same instants and the
    same labels as the lost one.
    """
    times = []
    for item in items:
        match item if isinstance(item, tuple) else None:  # a user's list may start with any text
            case "timestamp", text:
                times.append(text)
            case "interval", ("timestamp", left), ("timestamp", right), _:
                times += [left, right]
            case _:
                return items
    stamps = [pd.Timestamp(text).to_pydatetime(warn=False) for text in times]
    offsets = {stamp.utcoffset() for stamp in stamps}
    if len(offsets) < 2 or None in offsets:
        return items
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if all(stamp.astimezone(zone).utcoffset() == stamp.utcoffset() for stamp in stamps):
            break
    else:
        name = "UTC"

    def zoned(item: tuple[Any, ...]) -> tuple[Any, ...]:
        if item[0] == "timestamp":
            return *item, name
        return "interval", zoned(item[1]), zoned(item[2]), item[3]

    return [zoned(item) for item in items]


def index_from(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0])


def _rebuild(kind: Reference, attributes: Any) -> Any:
    """An instance of a user's class, or else a reference that says what is missing."""
    try:
        instance = object.__new__(kind.resolve())
        vars(instance).update(decode(attributes))
    except ImportError:
        return kind
    except (TypeError, ValueError, AttributeError):  # its state was not in its attributes
        return Reference(kind.module, f"<a {kind.name}, which the file did not keep>")
    return instance
