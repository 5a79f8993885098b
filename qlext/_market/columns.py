"""Many trades as one, whose numbers are columns, and whose market readings are shared.

A trade is a named tuple of numbers, `At` readings, `Own` objects, settings and other such tuples. Trades may be
stacked if their settings (flags, strings and objects) agree.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qlext._market.dates import NEVER
from qlext.formulas._arrays import Array

Reading = TypeVar("Reading")

# For a reader of one source on one day, the form that takes many days.
BY_STRIP: dict[object, Callable[[Any, Array], Any]] = {}
_LONG_STRIP = 12  # days, below which reading each is quicker


class At:
    """A source, such as an asset or a curve, on one day."""

    __slots__ = ("day", "source")

    def __init__(self, source: Any, day: int) -> None:
        self.source, self.day = source, day

    def read(self, reader: Callable[[Any, int], Reading]) -> Reading:
        return reader(self.source, self.day)


class Own(NamedTuple):
    """Any object of a trade's own. In a stack, they make a column of objects."""

    value: Any


class _Gathered:
    """``table[:, index]``, put off until it is used, so that only the table is shipped."""

    def __init__(self, table: Array, index: Array) -> None:
        self._table, self._index = table, index

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return self._table.take(self._index, axis=1)


def _gather(readings: Sequence[Any], index: Array) -> Any:
    first = readings[0]
    if isinstance(first, tuple):
        return type(first)(*(_gather(field, index) for field in zip(*readings, strict=True)))
    return _Gathered(np.hstack(readings), index) if isinstance(first, np.ndarray) else np.array(readings)[index]


class _Many:
    """The distinct readings of many trades, in order of source, and which one each trade uses."""

    def __init__(self, sources: Sequence[Any], source: Array, day: Array, index: Array) -> None:
        self.sources, self.source, self.day, self.index = sources, source, day, index

    def read(self, reader: Callable[[Any, int], Any]) -> Any:
        strip = BY_STRIP.get(getattr(reader, "__func__", None))
        starts = np.flatnonzero(np.diff(self.source, prepend=-1)).tolist()
        if strip is None or len(self.day) < _LONG_STRIP * len(starts):
            pairs = zip(self.source.tolist(), self.day.tolist(), strict=True)
            return _gather([reader(self.sources[source], day) for source, day in pairs], self.index)
        spans = itertools.pairwise([*starts, len(self.day)])
        found = [strip(self.sources[self.source[start]], self.day[start:end]) for start, end in spans]
        if isinstance(found[0], tuple):
            return type(found[0])(*(np.concatenate(field)[self.index] for field in zip(*found, strict=True)))
        return np.concatenate(found)[self.index]


def stack(trades: Sequence[Any]) -> Any:
    first = trades[0]
    if isinstance(first, At):
        slots: dict[object, tuple[int, Any]] = {}
        source = np.array([slots.setdefault(at.source.key, (len(slots), at.source))[0] for at in trades])
        distinct, index = np.unique(source * NEVER + np.array([at.day for at in trades]), return_inverse=True)
        return (
            first
            if len(distinct) == 1
            else _Many([found for _, found in slots.values()], *np.divmod(distinct, NEVER), index)
        )
    if isinstance(first, Own):
        return np.fromiter((own.value for own in trades), object, len(trades))
    if hasattr(first, "_fields"):
        return type(first)(*map(stack, zip(*trades, strict=True)))
    if isinstance(first, float | int) and not isinstance(first, bool):
        return np.array(trades)
    if any(setting != first for setting in trades):
        raise AssertionError(f"stacked trades differ in a setting, one of which is {first!r}; their readers must too")
    return first


def take(stacked: Any, rows: Array) -> Any:
    """Those rows of stacked trades."""
    if isinstance(stacked, _Many):
        used, index = np.unique(stacked.index[rows], return_inverse=True)
        return _Many(stacked.sources, stacked.source[used], stacked.day[used], index)
    if hasattr(stacked, "_fields"):
        return type(stacked)(*(take(field, rows) for field in stacked))
    return stacked[rows] if isinstance(stacked, np.ndarray) else stacked


def reading_order(stacked: Any) -> Array | None:
    """An order of the rows in which neighbours share readings, or None if all do."""
    indexes = [field.index for field in stacked if isinstance(field, _Many)]
    return np.lexsort(indexes[::-1]) if indexes else None
