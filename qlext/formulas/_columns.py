"""Users' columns as numeric arrays: objects that are numbers, words for option types, and labels that must agree."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlext._arguments import wrong_type

MAX_ELEMENTS = 10**9  # in one result, which is 8 GB
_SIDES = {"call": 1.0, "put": -1.0}


def place(flat: int, shape: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, np.unravel_index(flat, shape)))}]" if shape else ""


def _number(item: object, words: Mapping[str, float]) -> float | None:
    if isinstance(item, str):
        return words.get(item.lower())
    return float(item) if isinstance(item, numbers.Real | decimal.Decimal) and not isinstance(item, bool) else None


def numeric(name: str, value: Any, *, sides: bool = False) -> NDArray[Any]:
    """With ``sides``, "call" and "put" stand for +1 and -1."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiuO":
        value = np.ma.filled(value.astype(object if value.dtype.kind == "O" else float), np.nan)
    if isinstance(value, range):
        require_size(name, (len(value),))
    array = np.asarray(value)
    require_size(name, array.shape)
    if array.dtype.kind in "fiu":
        return array
    wanted = "+1 or 'call', or -1 or 'put'" if sides else "a real number"
    if array.dtype.kind not in "OUT":
        raise wrong_type(name, value, f"{wanted}, or an array of them")
    items = (array if isinstance(value, np.ndarray) else np.asarray(value, object)).ravel().tolist()
    found = [_number(item, _SIDES if sides else {}) for item in items]
    if None in found:
        first = found.index(None)
        raise wrong_type(name + place(first, array.shape), items[first], wanted)
    return np.array(found, float).reshape(array.shape)


def require_size(name: str, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_ELEMENTS if len(shape) > 1 else sum(shape) > MAX_ELEMENTS:
        raise ValueError(f"{name} has shape {shape}; it must have at most {MAX_ELEMENTS:,} entries, so work in parts")


def _labels(value: Any) -> list[tuple[object, Any]]:
    """Each axis's name and labels, as pandas and xarray keep them."""
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [(dimension, value.indexes.get(dimension)) for dimension in value.dims]
    return [(None, axis) for axis in getattr(value, "axes", ())] if hasattr(value, "iloc") else []


def require_aligned(columns: Mapping[str, object]) -> None:
    """Arrays are paired by position, so those with labels must have the same ones, in the same order."""
    seen: dict[int, tuple[str, object, Any]] = {}
    for name, value in columns.items():
        for axis, (dimension, labels) in enumerate(reversed(_labels(value))):
            other, other_dimension, other_labels = seen.setdefault(axis, (name, dimension, labels))
            if other_labels is None:
                seen[axis] = name, dimension, labels
            same_axis = None in (dimension, other_dimension) or dimension == other_dimension
            if not same_axis or not (labels is None or other_labels is None or labels.equals(other_labels)):
                raise ValueError(
                    f"{name} and {other} have labels that don't line up; give them one index in one order, as "
                    f"{name}.reindex(...) does, or pass plain arrays to pair them by position"
                )
