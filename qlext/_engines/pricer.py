"""The one shape of every built-in engine: read the market into a record, then price the record.

``NPV()``, the Greeks, a book's columns, a scenario and a job for an executor are all these two steps. Books,
validation and analysis know this module, and no engine.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

from qlext._bridge.observe import Kept
from qlext._market.view import LIVE, Market
from qlext.formulas._arrays import Numbers


class Record:
    """Trades and their market as plain numbers. It is picklable, and its methods don't touch QuantLib.

    Results are numbers for one trade, have an entry a trade for many, and a row a scenario under shocks.
    """

    __slots__ = ()
    is_shipped: ClassVar[bool] = True  # False where the work is slight, or may warn the user

    def for_shipping(self) -> "Record | None":
        """A record that nothing can change while it waits for an executor, or None to work this one out at once."""
        return self if self.is_shipped else None

    def value(self) -> Numbers:
        """The present value."""
        raise NotImplementedError

    def greeks(self) -> dict[str, Numbers]:
        """``"NPV"`` and the Greeks, by the instrument's method names. It must have been read with ``risk``."""
        raise NotImplementedError

    def error_estimate(self) -> float | None:
        return None

    def details(self) -> dict[str, Any]:
        """The engine's part of ``additionalResults()``, for one trade."""
        raise NotImplementedError


class ByCorrelation(NamedTuple):
    """A trade's present value at any correlation, and how small a change in it is only noise."""

    value: Callable[[float], float]
    noise: float


class Pricer:
    """An engine's arguments, checked. It never changes: assigning to the engine builds another."""

    batch_limit: ClassVar[int] = 1 << 30  # trades in one job, where each takes long
    stacks_risk: ClassVar[bool] = True  # whether a stack can be read with `risk` too
    has_correlation = False
    kept: Sequence[Kept] = ()  # whatever it keeps between calculations

    def check(self, terms: Any, engine: str) -> None:
        """Refuse terms that the engine's class takes, but that these arguments don't."""

    def serving(self, terms: Any) -> "Pricer":
        """The pricer for a `CashSettledOption` as it stands today."""
        return self

    def shockable(self) -> Sequence[tuple[str, object]]:
        """Each handle that it reads, after the kind of shock that moves it."""
        raise NotImplementedError

    def trade(self, terms: Any) -> Any:
        """The contract's numbers and the places to read its market, in the form that `columns.stack` takes."""
        raise NotImplementedError

    def family(self, trade: Any) -> Hashable | None:
        """Trades of one family may be stacked, and read by any of their pricers. None means one at a time."""
        return None

    def read(self, trades: Any, market: Market, risk: bool = False) -> Record:
        """One trade or a stack of them. With ``risk``, on the live market, it reads what the Greeks need too."""
        raise NotImplementedError

    def record(self, terms: Any, risk: bool = False) -> Any:
        return self.read(self.trade(terms), LIVE, risk)

    def price(self, terms: Any) -> tuple[float, Any]:
        """One reprice: the value, and the reading behind it. That is a record, unless a pricer has a leaner path."""
        record = self.record(terms)
        return float(record.value()), record

    def record_of(self, terms: Any, reading: Any) -> Any:
        """The record for a reading from `price`, or for the market as it is if that is None."""
        return self.record(terms) if reading is None else reading

    def with_risk(self, terms: Any, reading: Any) -> Any:
        """`record_of`, with what the Greeks need besides."""
        fresh = self.record(terms, risk=True)
        return fresh if reading is None else dataclasses.replace(reading, risk=fresh.risk)

    def details(self, terms: Any, record: Any) -> dict[str, Any]:
        raise NotImplementedError

    def greeks(self, terms: Any, reading: Any) -> dict[str, Any]:
        greeks = self.with_risk(terms, reading).greeks()
        del greeks["NPV"]
        return greeks

    def error_estimate(self, terms: Any, reading: Any) -> float | None:
        return self.record_of(terms, reading).error_estimate()

    def additional_results(self, terms: Any, reading: Any) -> dict[str, Any]:
        return self.details(terms, self.record_of(terms, reading))

    def by_correlation(self, terms: Any) -> ByCorrelation:
        """For `implied_correlation`, if it ``has_correlation``: just one to solve for."""
        raise NotImplementedError
