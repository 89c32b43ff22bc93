"""A pandas index as JSON and plain arrays, so that saving it needs no pickle."""

import datetime
import decimal
import uuid
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import warn
from numpyro_dagmix._files import Json

JsonLabel = str | int | float | list | None
# Labels that their text restores. A subclass comes before its base.
_FROM_TEXT: dict[str, tuple[type, Callable[[str], object]]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
_NULLS = {"NA": pd.NA, "NaT": pd.NaT}
_PANDAS_SCALARS = pd.Timestamp | datetime.timedelta | pd.Period | pd.Interval


def describe_index(index: pd.Index, arrays: list[np.ndarray]) -> Json:
    """The index as JSON. Its arrays are appended to `arrays`, and named by their positions."""

    def keep(array: ArrayLike) -> int:
        arrays.append(np.asarray(array))
        return len(arrays) - 1

    about: Json
    if isinstance(index, pd.MultiIndex):
        levels = [describe_index(level, arrays) for level in index.levels]
        about = {"kind": "multi", "levels": levels, "codes": [keep(c) for c in index.codes]}
    elif isinstance(index, pd.RangeIndex):
        about = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.CategoricalIndex):
        about = {"kind": "categorical", "codes": keep(index.codes), "ordered": index.ordered}
        about["categories"] = describe_index(index.categories, arrays)
    elif isinstance(index, pd.IntervalIndex):
        sides = [describe_index(side, arrays) for side in (index.left, index.right)]
        about = {"kind": "interval", "sides": sides, "closed": index.closed}
    elif isinstance(index, pd.PeriodIndex):
        about = {"kind": "period", "values": keep(index.astype("int64")), "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = _describe_zone(getattr(index, "tz", None))
        values = keep(index if zone is None else index.tz_convert(None))
        about = {"kind": "time", "values": values, "zone": zone, "freq": index.freqstr}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        about = {"kind": "array", "values": keep(index)}
    else:
        # Arrow's own string type prints as the name of another type.
        dtype = "utf8[pyarrow]" if str(index.dtype) == "string[pyarrow]" else str(index.dtype)
        about = {"kind": "labels", "dtype": dtype}
        about["values"] = [_describe_label(label, arrays) for label in index.tolist()]
    return about | {"names": [_describe_label(name, arrays) for name in index.names]}


def restore_index(about: Json, arrays: list[np.ndarray]) -> pd.Index:
    """The index that `describe_index` gave this description and these arrays for."""
    match about["kind"]:
        case "multi":
            levels = [restore_index(level, arrays) for level in about["levels"]]
            index = pd.MultiIndex(levels, [arrays[codes] for codes in about["codes"]])
        case "range":
            index = pd.RangeIndex(*about["range"])
        case "categorical":
            codes, categories = arrays[about["codes"]], restore_index(about["categories"], arrays)
            index = pd.Index(pd.Categorical.from_codes(codes, categories, about["ordered"]))
        case "interval":
            left, right = (restore_index(side, arrays) for side in about["sides"])
            index = pd.IntervalIndex.from_arrays(left, right, about["closed"])
        case "period":
            index = pd.PeriodIndex.from_ordinals(arrays[about["values"]], freq=about["freq"])
        case "time":
            index = _restore_times(pd.Index(arrays[about["values"]]), about["zone"], about["freq"])
        case "array":
            index = pd.Index(arrays[about["values"]])
        case _:
            labels = [_restore_label(label, arrays) for label in about["values"]]
            index = _restore_labels(labels, about["dtype"])
    return index.set_names([_restore_label(name, arrays) for name in about["names"]])


def _restore_labels(labels: list[object], dtype: str) -> pd.Index:
    plain = pd.Index(labels, dtype=object, tupleize_cols=False)
    try:
        return plain.astype(dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        warn(f"The row index was of type {dtype}, which is not available here. It holds objects.")
        return plain


def _describe_zone(zone: datetime.tzinfo | None) -> str | float | None:
    """A zone's name, or its offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    warn(f"The row index's time zone {zone!r} has no name, so its times are saved in UTC.")
    return 0.0


def _restore_times(index: pd.Index, zone: str | float | None, freq: str | None) -> pd.Index:
    if zone is not None:
        named = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(0, zone))
        index = index.tz_localize("UTC").tz_convert(named)
    try:
        return type(index)(index, freq=freq)
    except ValueError:  # a custom calendar, or an alias of another pandas: the labels are whole
        return index


def _describe_label(label: object, arrays: list[np.ndarray]) -> JsonLabel:
    """One label as a JSON value: itself, or a [tag, value] pair if JSON lacks its type."""
    if isinstance(label, np.bool_ | np.integer | np.floating):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return ["tuple", [_describe_label(part, arrays) for part in label]]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    if label is pd.NA or label is pd.NaT:
        return ["null", "NA" if label is pd.NA else "NaT"]
    if isinstance(label, _PANDAS_SCALARS | np.datetime64):
        return ["pandas", describe_index(pd.Index([label]), arrays)]
    for tag, (kind, _) in _FROM_TEXT.items():
        if isinstance(label, kind):
            return [tag, str(label)]
    warn(f"Row labels of type {type(label).__name__} cannot be saved, so their text is saved.")
    return str(label)


def _restore_label(label: JsonLabel, arrays: list[np.ndarray]) -> object:
    match label:
        case ["tuple", parts]:
            return tuple(_restore_label(part, arrays) for part in parts)
        case ["bytes", digits]:
            return bytes.fromhex(digits)
        case ["null", name]:
            return _NULLS[name]
        case ["pandas", about]:
            return restore_index(about, arrays)[0]
        case [tag, text]:
            return _FROM_TEXT[tag][1](text)
    return label
