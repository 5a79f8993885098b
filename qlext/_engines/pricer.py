"""The contract of every built-in engine: read the market into a record, then price the record.

``NPV()``, the Greeks, a book's columns, a scenario and a job for an executor are all these two steps. The defaults are
the safe ones, and a subclass that changes how it reads or prices goes back to them: no Greeks, no stacking in books,
and no shortcuts, until it declares its own.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from qlext._bridge.observe import Kept
from qlext._bridge.ownership import disinherit
from qlext._errors import RefusedError
from qlext._market.view import LIVE, Market
from qlext.formulas._arrays import Numbers


class Record(ABC):
    """Trades and their market as plain numbers. It is picklable, and its methods don't touch QuantLib.

    Results are numbers for one trade, have an entry a trade for many, and a row a scenario under shocks.
    """

    __slots__ = ()
    is_shipped: ClassVar[bool] = True  # False where the work is slight

    def __init_subclass__(cls) -> None:
        disinherit(cls, Record, "value", ("greeks", "value_and_greeks", "error_estimate"))

    @abstractmethod
    def value(self) -> Numbers:
        """The present value."""

    def greeks(self) -> dict[str, Numbers]:
        """``"NPV"``, and the Greeks of `value` by their names in the table. It must have been read with ``risk``."""
        return {"NPV": self.value()}

    def value_and_greeks(self) -> dict[str, Numbers]:
        """For a book. Only `value` warns or refuses, so a record may skip it only if it never does."""
        value = self.value()
        return self.greeks() | {"NPV": value}

    def error_estimate(self) -> float | None:
        return None

    def details(self) -> dict[str, Any]:
        """The engine's part of ``additionalResults()``, for one trade."""
        return {}

    def for_shipping(self) -> "Record | None":
        """A record that nothing can change while it waits for an executor, or None to work this one out at once."""
        return self if self.is_shipped else None


Terms = TypeVar("Terms")  # what the instrument hands over
Trade = TypeVar("Trade")  # the contract's numbers, and the places to read its market
AnyRecord = TypeVar("AnyRecord", bound=Record)


@dataclasses.dataclass(frozen=True)
class StackReader(ABC, Generic[Trade]):
    """Reads many trades as one. A book stacks those whose readers are equal.

    So every input is either compared with the reader, and the same for the whole stack, or comes with each trade.
    """

    reads_risk: ClassVar[bool] = False  # whether a stack can be read with ``risk`` too

    def most_in_a_job(self) -> int:
        """Fewer where each trade takes long."""
        return 1 << 30

    def entry(self, trade: Trade) -> Any:
        """The trade, in the form that `columns.stack` takes."""
        return trade

    @abstractmethod
    def read(self, trades: Any, market: Market, risk: bool = False) -> Record:
        """``trades`` is what `columns.stack` makes of their entries."""


class ByCorrelation(NamedTuple):
    """A trade's present value at any correlation, and how small a change in it is only noise."""

    value: Callable[[float], float]
    noise: float


class Pricer(ABC, Generic[Terms, Trade, AnyRecord]):
    """An engine's arguments, checked. It never changes: assigning to the engine builds another.

    A *reading* is what `price` saw of the market. The other results come from it, so that they agree with the value.
    """

    has_correlation = False  # whether it has just one, which `by_correlation` can vary
    shares_readings = False  # whether its trades gain from `Market.shared`, although they aren't stacked
    kept: Sequence[Kept] = ()  # whatever it keeps between calculations

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        disinherit(cls, Pricer, "read", ("stack_reader", "price", "record_of", "with_risk"))

    @abstractmethod
    def trade(self, terms: Terms) -> Trade:
        """What doesn't change with the market."""

    @abstractmethod
    def read(self, trades: Trade, market: Market, risk: bool = False) -> AnyRecord:
        """With ``risk``, on the live market, it also reads what the Greeks need, into the record's ``risk``."""

    @abstractmethod
    def details(self, terms: Terms, record: AnyRecord) -> dict[str, Any]:
        """All of ``additionalResults()``."""

    @abstractmethod
    def shockable(self) -> Sequence[tuple[str, object]]:
        """Each handle that it reads, after the kind of shock that moves it."""

    def check(self, terms: Terms, engine: str) -> None:
        """Refuse terms that the engine's class takes, but that these arguments don't."""

    def as_of_today(self, terms: Terms) -> "Pricer[Any, Any, Any]":
        """The pricer for a `CashSettledOption`, which may be another once it has fixed."""
        return self

    def may_change(self, terms: Terms) -> bool:
        """Whether `as_of_today` may ever be another pricer."""
        return False

    def stack_reader(self, trade: Trade) -> StackReader[Trade] | None:
        """What reads this trade along with others in a book. None means one at a time."""
        return None

    def by_correlation(self, terms: Terms) -> ByCorrelation:
        raise RefusedError("its engine has no correlation to solve for")

    def record(self, terms: Terms, risk: bool = False) -> AnyRecord:
        return self.read(self.trade(terms), LIVE, risk)

    def price(self, terms: Terms) -> tuple[float, Any]:
        """One reprice: the value, and the reading behind it. That is a record, unless a pricer has a leaner path."""
        record = self.record(terms)
        return float(record.value()), record

    def record_of(self, terms: Terms, reading: Any) -> AnyRecord:
        """The record for a reading from `price`, or for the market as it is if that is None."""
        return self.record(terms) if reading is None else reading

    def with_risk(self, terms: Terms, reading: Any) -> AnyRecord:
        """`record_of`, with what the Greeks need besides."""
        fresh = self.record(terms, risk=True)
        if reading is None:
            return fresh
        risk = getattr(fresh, "risk", None)
        return reading if risk is None else dataclasses.replace(reading, risk=risk)

    def greeks(self, terms: Terms, reading: Any) -> dict[str, Any]:
        greeks = self.with_risk(terms, reading).greeks()
        del greeks["NPV"]
        return greeks

    def error_estimate(self, terms: Terms, reading: Any) -> float | None:
        return self.record_of(terms, reading).error_estimate()

    def additional_results(self, terms: Terms, reading: Any) -> dict[str, Any]:
        return self.details(terms, self.record_of(terms, reading))
