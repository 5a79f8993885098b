"""The columns of `Book.risk`, filled in from stacks of trades and from single ones."""

import contextlib
import math

import numpy as np
import QuantLib as ql

from qlext._bridge.greek_table import ARRAYS, BOOK_COLUMNS
from qlext._errors import NotProvidedError, PricingError
from qlext.formulas._arrays import Array, Numbers


def finite(name: str, value: float) -> float:
    if not math.isfinite(value):
        raise PricingError(f"its {name} is {value}; check its engine and market data")
    return value


def _greek(instrument: ql.Instrument, name: str) -> float:
    try:
        return finite(name, getattr(instrument, name)()) if hasattr(instrument, name) else math.nan
    except RuntimeError as error:
        if "not provided" not in str(error):
            raise
        return math.nan


class RiskTable:
    """Per unit of each trade. ``is_kept`` marks the rows that came from records, which hold until they are cleared."""

    def __init__(self, count: int) -> None:
        self.is_kept = np.zeros(count, bool)
        self._numbers = {name: np.full(count, np.nan) for name in ("NPV", *BOOK_COLUMNS)}
        self._arrays: dict[str, dict[int, Array]] = {name: {} for name in ARRAYS}  # by place
        self._expired: set[int] = set()  # their arrays of zeros are no reason for a column

    def clear(self, rows: Array) -> None:
        self.is_kept &= ~rows
        self._expired.clear()  # they are always asked again
        for column in self._numbers.values():
            np.putmask(column, rows, np.nan)
        for name, by_place in self._arrays.items():
            self._arrays[name] = {place: array for place, array in by_place.items() if not rows[place]}

    def keep(self, places: Array, greeks: dict[str, Numbers]) -> Array:
        """Take a record's Greeks, and say for which trades they are finite. The others are left out."""
        numbers = {name: np.broadcast_to(greeks[name], len(places)) for name in self._numbers if name in greeks}
        is_sound = np.isfinite(sum(numbers.values()))
        rows = slice(None) if is_sound.all() else is_sound
        for name, column in numbers.items():
            self._numbers[name][places[rows]] = column[rows]
        for name in self._arrays.keys() & greeks.keys():
            self._arrays[name].update(zip(places[rows].tolist(), greeks[name][rows], strict=True))
        self.is_kept[places[rows]] = True
        return is_sound

    def ask(self, place: int, instrument: ql.Instrument) -> None:
        """Take an instrument's own Greeks, or raise its error."""
        row = [finite("value", instrument.NPV()), *(_greek(instrument, name) for name in BOOK_COLUMNS)]
        for name in ARRAYS if hasattr(instrument, "deltas") else ():
            with contextlib.suppress(NotProvidedError):
                self._arrays[name][place] = getattr(instrument, name)()
        if instrument.isExpired():
            self._expired.add(place)
        for column, value in zip(self._numbers.values(), row, strict=True):
            column[place] = value

    def columns(self, quantities: Array) -> dict[str, Array]:
        found = {name: column * quantities for name, column in self._numbers.items()}
        for name, by_place in self._arrays.items():
            if by_place.keys() - self._expired:
                found[name] = np.full(len(quantities), np.nan, object)
                for place, array in by_place.items():
                    found[name][place] = array * quantities[place]
        return found
