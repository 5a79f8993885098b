"""Arguments that can be edited in place: lists, dicts, arrays, matrices and pandas objects."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._bridge.holdings import is_model


def is_editable(value: Any) -> bool:
    if value is None or isinstance(value, float | str):
        return False
    if isinstance(value, tuple):
        return any(map(is_editable, value))
    return isinstance(value, Collection | ql.Matrix) and not is_model(value)


def copy_of(value: Any) -> Any:
    """A copy of the containers, around the same QuantLib objects."""
    if not is_editable(value):
        return value
    if isinstance(value, ql.Matrix):
        return ql.Matrix(value)
    if isinstance(value, np.ndarray) or hasattr(value, "iloc"):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: copy_of(item) for key, item in value.items()}
    items = list(map(copy_of, value))
    return tuple(items) if isinstance(value, tuple) else items


def contents_of(value: Any) -> Any:
    """What it holds, as nested lists that ``==`` can compare."""
    if not is_editable(value):
        return value
    if isinstance(value, ql.Matrix):
        return [[value[i][j] for j in range(value.columns())] for i in range(value.rows())]
    if hasattr(value, "iloc"):
        return [[list(axis) for axis in value.axes], contents_of(value.to_numpy())]
    if isinstance(value, np.ndarray):
        return contents_of(value.tolist()) if value.dtype.hasobject else value.tolist()
    return list(map(contents_of, value.items() if isinstance(value, Mapping) else value))
