"""A price's fixings that are already known, from an index or from a table by date."""

import functools
import itertools
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import QuantLib as ql

from qlext._arguments import real, wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import as_day, date_of, is_by_date, iso, unwrapped_date

FixingsLike: TypeAlias = Mapping[Any, float | None] | ql.Index | None  # or a pandas Series

_is_fixing_date = wheel.method(ql.Index, "isValidFixingDate")


class FixingTable:
    """The caller's dict or pandas Series, which they may go on editing. Its dates are converted when they change."""

    def __init__(self, table: Any) -> None:
        if not is_by_date(table):
            raise wrong_type("fixings", table, "a dict or a pandas Series of prices by date, or a ql.Index")
        self._table, self._is_dict = table, isinstance(table, Mapping)
        self._converted: tuple[list[Any], dict[int, list[int]]] = [], {}
        self.rows()

    def rows(self) -> dict[int, list[int]]:
        """By day: its places among the prices."""
        table, (seen, rows) = self._table, self._converted
        labels = list(table) if self._is_dict else [table.index]  # pandas replaces an index, and never edits one
        if len(labels) != len(seen) or not all(map(operator.is_, labels, seen)):
            rows = {}
            for row, key in enumerate(table.keys()):
                rows.setdefault(as_day("a key of fixings", key), []).append(row)
            self._converted = labels, rows
        return rows

    def prices(self) -> list[Any]:
        return list(self._table.values()) if self._is_dict else self._table.tolist()


class TableReading:
    """A table as it stands during one calculation. It is read once, and only if a fixing is wanted."""

    def __init__(self, table: FixingTable) -> None:
        self._table = table

    @functools.cached_property
    def _contents(self) -> tuple[dict[int, list[int]], list[Any]]:
        return self._table.rows(), self._table.prices()

    def on(self, day: int) -> list[Any]:
        """Every entry for that day."""
        rows, prices = self._contents
        return [prices[row] for row in rows.get(day, ())]


FixingsReading: TypeAlias = TableReading | ql.Index | None


def _is_blank(price: object) -> bool:
    """None, NaN or pandas's NA."""
    return price is None or type(price).__name__ == "NAType" or (isinstance(price, numbers.Real) and price != price)


def _from_table(name: str, table: TableReading, day: int) -> Any:
    prices = [None if _is_blank(price) else price for price in table.on(day)]
    for other in prices[1:]:
        if other != prices[0]:
            raise PricingError(f"{name}'s fixings give {iso(day)} twice, as {prices[0]} and {other}; give it once")
    return prices[0] if prices else None


def _from_index(index: ql.Index, day: int) -> float | None:
    date = date_of(day)
    if index.hasHistoricalFixing(date):
        return index.fixing(date) if index.isValidFixingDate(date) else index.timeSeries()[date]
    try:  # a derived index, such as a swap spread, stores nothing. Unlike fixing(), this never forecasts
        derived = index.pastFixing(date)
    except RuntimeError:
        return None
    return None if derived == ql.nullDouble() else derived


def _how_to_add(source: FixingsReading) -> str:
    if isinstance(source, ql.SwapSpreadIndex):
        return f"add it to {source.swapIndex1().name()} and {source.swapIndex2().name()} with addFixing"
    return f"add it to {source.name()} with addFixing" if isinstance(source, ql.Index) else "give it in its fixings"


def known_fixing(name: str, source: FixingsReading, day: int, today: int) -> float | None:
    """The fixing for a day up to ``today``. Only today's may be missing."""
    found = None
    if isinstance(source, TableReading):
        found = _from_table(name, source, day)
    elif source is not None:
        found = _from_index(source, day)
    if found is None and day < today:
        raise PricingError(f"{name} has no fixing for {iso(day)}; {_how_to_add(source)}")
    return None if found is None else real(f"{name}'s fixing for {iso(day)}", found)


def require_fixing_days(name: str, index: ql.Index, days: Sequence[int]) -> None:
    """An index can't fix on its holiday, unless it holds a fixing from before that day became one."""
    is_valid = map(_is_fixing_date, itertools.repeat(wheel.unwrap(index)), map(unwrapped_date, days))
    for day in itertools.compress(days, map(operator.not_, is_valid)):
        if not index.hasHistoricalFixing(date_of(day)):
            raise PricingError(
                f"{name} fixes on {iso(day)}, which is a holiday for {index.name()}; drop that date from its "
                f"fixing_dates, or move it to a business day of the {index.fixingCalendar().name()} calendar"
            )
