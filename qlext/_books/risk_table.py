"""The columns of `Book.risk`, filled in from stacks of trades and from single ones."""

import collections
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
    def __init__(self, quantities: Array) -> None:
        self._quantities, count = quantities, len(quantities)
        self._numbers = {name: np.full(count, np.nan) for name in ("NPV", *BOOK_COLUMNS)}
        self._arrays: dict[str, Array] = collections.defaultdict(lambda: np.full(count, np.nan, object))

    def keep(self, places: Array, greeks: dict[str, Numbers]) -> Array:
        """Take a record's Greeks, and say for which trades they are finite. The others are left out."""
        numbers = {name: np.broadcast_to(greeks[name], len(places)) for name in self._numbers if name in greeks}
        is_sound = np.isfinite(sum(numbers.values()))
        rows = slice(None) if is_sound.all() else is_sound
        for name, column in numbers.items():
            self._numbers[name][places[rows]] = column[rows]
        for name in (name for name in ARRAYS if name in greeks):
            scaled = (greeks[name].T * self._quantities[places]).T[rows]
            self._arrays[name][places[rows]] = np.fromiter(scaled, object, len(scaled))
        return is_sound

    def ask(self, place: int, instrument: ql.Instrument) -> None:
        """Take an instrument's own Greeks, or raise its error."""
        row = [finite("value", instrument.NPV()), *(_greek(instrument, name) for name in BOOK_COLUMNS)]
        for name in ARRAYS if hasattr(instrument, "deltas") and not instrument.isExpired() else ():
            with contextlib.suppress(NotProvidedError):
                found = getattr(instrument, name)() * self._quantities[place]
                self._arrays[name][place] = found
        for column, value in zip(self._numbers.values(), row, strict=True):
            column[place] = value

    def columns(self) -> dict[str, Array]:
        return {name: column * self._quantities for name, column in self._numbers.items()} | dict(self._arrays)
