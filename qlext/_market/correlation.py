"""Correlations: one number or quote, those by date, and matrices of them. Each is checked whenever it is read."""

import bisect
import functools
import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import real, wrong_type
from qlext._errors import PricingError
from qlext._market.dates import as_day, is_by_date, iso
from qlext._market.sources import Parameter, Quote, QuoteLike
from qlext.formulas._arrays import Array

CorrelationLike: TypeAlias = QuoteLike | Mapping[Any, QuoteLike]  # by date; or a pandas Series
MatrixLike: TypeAlias = CorrelationLike | ql.Matrix | Array | Sequence[Sequence[CorrelationLike]] | None

_ROUNDING = 1e-12


def _by_day(name: str, table: Any) -> dict[int, Parameter]:
    entries: dict[int, Any] = {}
    for date, entry in table.items():
        day = as_day(f"a key of {name}", date)
        first = entries.setdefault(day, entry)
        if first is not entry and not (isinstance(first, numbers.Real) and first == entry):
            raise ValueError(f"{name} gives {iso(day)} twice, with different values; give it once")
    return {day: Parameter(f"{name}[{iso(day)}]", entry, -1.0, 1.0) for day, entry in entries.items()}


class Correlation:
    """Linear between its dates, and flat beyond them."""

    def __init__(self, value: Any, name: str = "correlation") -> None:
        self._days: list[int] = []
        if not is_by_date(value):
            self._points = [Parameter(name, value, -1.0, 1.0, ", or a dict of them by date")]
        elif not len(value):
            raise ValueError(f"{name} is empty; it must have at least one date")
        else:
            by_day = _by_day(name, value)
            self._days = sorted(by_day)
            self._points = [by_day[day] for day in self._days]
        self.quotes = [point.quote for point in self._points if point.quote]
        self.is_dated = bool(self._days)
        self.constant = 0.0 if self._days else self._points[0].constant  # the part that needs no reading

    @functools.cached_property
    def key(self) -> Hashable:
        if not self._days:
            return tuple(quote.key for quote in self.quotes)
        return *self._days, *(point.constant if point.quote is None else (point.quote.key,) for point in self._points)

    def _shares(self, day: int) -> list[tuple[float, Parameter]]:
        after = bisect.bisect_left(self._days, day)
        if after in (0, len(self._days)) or self._days[after] == day:
            return [(1.0, self._points[min(after, len(self._points) - 1)])]
        share = (day - self._days[after - 1]) / (self._days[after] - self._days[after - 1])
        return [(1.0 - share, self._points[after - 1]), (share, self._points[after])]

    def shares(self, day: int) -> list[tuple[float, Quote | None]]:
        """How much each quote, or number, counts on that day."""
        return [(share, point.quote) for share, point in self._shares(day)]

    def value(self, day: int) -> float:
        if not self._days:
            point = self._points[0]
            return point.constant if point.quote is None else point.value()
        return min(max(sum(share * point.value() for share, point in self._shares(day)), -1.0), 1.0)


def _as_lists(value: Any) -> Any:
    """A matrix of any kind as nested lists. Anything else is left as it is."""
    if hasattr(value, "iloc") and hasattr(value, "columns"):
        if not value.index.equals(value.columns):
            raise ValueError("correlation has rows and columns whose labels don't line up; give them one order")
        value = value.to_numpy()
    if isinstance(value, ql.Matrix):
        value = [[value[i][j] for j in range(value.columns())] for i in range(value.rows())]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _require_square(value: Sequence[Any], size: int) -> None:
    lengths = [len(row) if isinstance(row, Sized) else 1 for row in value]
    if lengths != [size] * size or not all(isinstance(row, list | tuple | np.ndarray) for row in value):
        shape = f"{len(lengths)} x {lengths[0]}" if len(set(lengths)) == 1 else f"rows of {lengths} entries"
        raise ValueError(f"correlation has the wrong size, {shape}; it must be {size} x {size}, a row for each process")


def require_possible(matrix: Array, where: str = "") -> None:
    if len(matrix) > 2 and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * len(matrix):
        raise PricingError(
            f"{where}correlation is impossible: its smallest eigenvalue is {least:.3g}; it must be at least 0, so "
            "repair the matrix"
        )


def _without_rounding(name: str, entry: object) -> float:
    """A computed correlation may be just beyond 1."""
    if abs(number := real(name, entry)) > 1.0 + _ROUNDING:
        real(name, entry, -1.0, 1.0)
    return min(max(number, -1.0), 1.0)


def _on_every_pair(correlation: float, size: int) -> Array:
    if (size - 1) * correlation < -1.0 - _ROUNDING:
        raise PricingError(
            f"correlation is {correlation:.15g}, which is impossible for every pair of {size} legs; it must be at "
            f"least -1/{size - 1}, or else a matrix"
        )
    matrix = np.full((size, size), correlation)
    np.fill_diagonal(matrix, 1.0)
    return matrix


class CorrelationMatrix:
    """From a matrix, or from one correlation that stands for every pair."""

    def __init__(self, value: MatrixLike, size: int) -> None:
        self._fixed = np.eye(size)
        self._common: Correlation | None = None  # a quoted or dated one for every pair
        self.moving: dict[tuple[int, int], Correlation] = {}
        self.quotes: list[Quote] = []
        given = _as_lists(value)
        if isinstance(given, list | tuple):
            self._take_entries(given, size)
        elif isinstance(given, numbers.Real):
            self._fixed = _on_every_pair(_without_rounding("correlation", given), size)
        elif given is not None:
            self._common = Correlation(given)
            self.moving = dict.fromkeys(itertools.permutations(range(size), 2), self._common)
            self.quotes = self._common.quotes
        elif size > 1:
            raise wrong_type("correlation", None, f"one for every pair of processes, or a {size} x {size} matrix")

    @functools.cached_property
    def key(self) -> Hashable:
        entries = ((place, entry.key) for place, entry in self.moving.items())
        return self._fixed.tobytes(), *entries

    def _take_entries(self, rows: Sequence[Any], size: int) -> None:
        _require_square(rows, size)
        for i, j in np.ndindex(size, size):
            entry, name = rows[i][j], f"correlation[{i}][{j}]"
            if isinstance(entry, numbers.Real):
                self._fixed[i, j] = _without_rounding(name, entry)
            else:
                self.moving[i, j] = Correlation(entry, name)
        self.quotes = [quote for entry in self.moving.values() for quote in entry.quotes]
        if not self.moving:
            self._fixed = self._checked(self._fixed)

    @staticmethod
    def _checked(matrix: Array) -> Array:
        faults = abs(matrix - matrix.T) + np.diag(abs(matrix.diagonal() - 1.0))
        i, j = np.unravel_index(faults.argmax(), faults.shape)
        if faults[i, j] > _ROUNDING:
            wanted = "1" if i == j else f"symmetric, and equal correlation[{j}][{i}], which is {matrix[j, i]:.15g}"
            raise PricingError(f"correlation[{i}][{j}] is {matrix[i, j]:.15g}; it must be {wanted}")
        matrix = 0.5 * (matrix + matrix.T)
        np.fill_diagonal(matrix, 1.0)
        require_possible(matrix)
        return matrix

    def value(self, day: int) -> Array:
        """The caller mustn't change it."""
        if self._common is not None:
            return _on_every_pair(self._common.value(day), len(self._fixed))
        if not self.moving:
            return self._fixed
        matrix = self._fixed.copy()
        for place, entry in self.moving.items():
            matrix[place] = entry.value(day)
        return self._checked(matrix)
