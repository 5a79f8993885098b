"""Options on a sum of prices or averages, each with its own fixing dates."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import QuantLib as ql

from qlext._arguments import real, wrong_type
from qlext._bridge.engine import PricingEngine, is_built_in
from qlext._bridge.greeks import BasketGreeks, VanillaGreeks
from qlext._bridge.observe import Source
from qlext._bridge.payoff import read_payoff
from qlext._bridge.refusals import check_terms
from qlext._bridge.terms import Contract, OptionTerms, describe, parts_of
from qlext._instruments.own import OwnInstrument
from qlext._market.dates import DATE_TYPES, DateLike, as_day, date_of, day_of, iso, today
from qlext._market.fixings import FixingsLike, FixingsReading, FixingTable, TableReading, require_fixing_days

MAX_LEGS, MAX_DATES, MAX_FIXINGS = 128, 10_000, 100_000


def _fixing_days(dates: Any) -> tuple[int, ...]:
    """In order."""
    if isinstance(dates, DATE_TYPES):
        return (as_day("fixing_dates", dates),)
    if isinstance(dates, str) or not isinstance(dates, Iterable | ql.Schedule):
        raise wrong_type("fixing_dates", dates, "a date or a sequence of dates, such as ql.Date objects")
    days: list[int] = []
    for date in dates:
        days.append(as_day(f"fixing_dates[{len(days)}]", date))
        if len(days) > MAX_DATES:
            raise ValueError(f"fixing_dates has over {MAX_DATES:,} dates; it must have at most that many")
    if not days:
        raise ValueError("fixing_dates is empty; it must have at least one date")
    return tuple(sorted(days))


class PriceLeg:
    """``weight`` times the average of one price over ``fixing_dates``.

    Args:
        fixing_dates: One date or several, such as a ``ql.Schedule`` or a pandas ``DatetimeIndex``. A date that is
            listed twice counts twice.
        weight: A number of either sign.
        fixings: Past prices, as a dict or a pandas Series by date, or a ``ql.Index``. Today's is used if it is there,
            and NaN means that it isn't. With an index, a fixing date on one of its holidays is an error.
    """

    def __init__(
        self, fixing_dates: DateLike | Iterable[DateLike], *, weight: float = 1.0, fixings: FixingsLike = None
    ) -> None:
        self._days, self._weight, self._fixings = _fixing_days(fixing_dates), real("weight", weight), fixings
        self._source = fixings if isinstance(fixings, ql.Index | None) else FixingTable(fixings)

    @property
    def fixing_dates(self) -> tuple[ql.Date, ...]:
        """In order."""
        return tuple(map(ql.Date, self._days))

    @property
    def weight(self) -> float:
        """What multiplies the average."""
        return self._weight

    @property
    def fixings(self) -> FixingsLike:
        """The past prices, as given."""
        return self._fixings

    def __repr__(self) -> str:
        days = self._days
        when = iso(days[0]) if len(days) == 1 else f"{len(days)} fixings from {iso(days[0])} to {iso(days[-1])}"
        return f"<PriceLeg: {when}, weight {self._weight:g}>"


@dataclass(frozen=True)
class CashTerms(OptionTerms):
    """``expiry`` is the last fixing."""

    _days: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    _fixings: tuple[FixingTable | ql.Index | None, ...] = field(default=(), repr=False, compare=False)
    _payment: int = field(default=0, repr=False)

    @cached_property
    def _as_booked(self) -> Contract:
        day = day_of(self.expiry)
        return Contract(parts_of(self), self.strike, day, self._payment, self.weights)

    @cached_property
    def _indexes(self) -> dict[int, ql.Index]:
        """By leg."""
        return {leg: source for leg, source in enumerate(self._fixings) if isinstance(source, ql.Index)}

    @property
    def _contract(self) -> Contract:
        """Every price starts from this. Its dates are checked each time, since a calendar gains holidays in silence."""
        if self._indexes and self._payment >= today():
            for leg, index in self._indexes.items():
                require_fixing_days(f"legs[{leg}]", index, self._days[leg])
        return self._as_booked


def schedule_of(terms: OptionTerms) -> tuple[tuple[tuple[int, ...], ...], tuple[FixingsReading, ...]]:
    """Each leg's fixing days, and its past fixings as they stand now."""
    if isinstance(terms, CashTerms):
        readings = (TableReading(source) if isinstance(source, FixingTable) else source for source in terms._fixings)
        return terms._days, tuple(readings)
    return ((day_of(terms.expiry),),) * len(terms.weights), (None,) * len(terms.weights)


def sources_of(terms: OptionTerms) -> tuple[FixingTable | ql.Index | None, ...]:
    """Of the legs' past fixings."""
    return terms._fixings if isinstance(terms, CashTerms) else ()


def is_one_date(terms: OptionTerms) -> bool:
    """Whether each leg has just one fixing, on one day."""
    return not isinstance(terms, CashTerms) or (len(terms._days[0]) == 1 and len(set(terms._days)) == 1)


class CashSettledOption(VanillaGreeks, BasketGreeks, OwnInstrument):
    """Pays ``payoff`` of the sum of the ``legs``, on ``payment_date``. Leg i goes with the engine's process i.

    The basket engines take any such option. The others take one with their number of legs and one fixing date.

    Args:
        payoff: A plain, cash-or-nothing, asset-or-nothing or gap payoff.
        legs: `PriceLeg` objects: at most 128, with 10,000 different dates and 100,000 fixings in all.
        payment_date: By default, the last fixing.
    """

    _engines = "qlext.QuadratureBasketEngine, or another of qlext's option engines"

    def __init__(self, payoff: ql.Payoff, legs: Iterable[PriceLeg], *, payment_date: DateLike | None = None) -> None:
        super().__init__()
        if not isinstance(payoff, ql.Payoff) or isinstance(payoff, ql.BasketPayoff):
            raise wrong_type("payoff", payoff, "a payoff on one number, such as a ql.PlainVanillaPayoff")
        if not isinstance(legs, Iterable | PriceLeg):
            raise wrong_type("legs", legs, "a sequence of qlext.PriceLeg objects")
        legs = [legs] if isinstance(legs, PriceLeg) else list(legs)
        for position, leg in enumerate(legs):
            if not isinstance(leg, PriceLeg):
                raise wrong_type(f"legs[{position}]", leg, "a qlext.PriceLeg")
        days = tuple(leg._days for leg in legs)
        for what, count, most in (
            ("legs", len(legs), MAX_LEGS),
            ("fixings", sum(map(len, days)), MAX_FIXINGS),
            ("different dates", len(set().union(*days)), MAX_DATES),
        ):
            if not 0 < count <= most:
                raise ValueError(f"legs has {count:,} {what}; it must have at least 1 and at most {most:,}")
        last = max(map(max, days))
        payment = last if payment_date is None else as_day("payment_date", payment_date)
        if payment < last:
            raise ValueError(f"payment_date is {iso(payment)}; it must be on or after the last fixing, {iso(last)}")
        sources, weights = tuple(leg._source for leg in legs), tuple(leg.weight for leg in legs)
        found: dict[str, Any] = vars(read_payoff(payoff)) | {"expiry": ql.Date(last), "weights": weights}
        self._terms = CashTerms(**found, _days=days, _fixings=sources, _payment=payment)
        self._given = {"payoff": payoff, "legs": legs, "payment_date": payment_date}
        self._inputs = [Source.of(source) for source in sources if isinstance(source, ql.Index)]
        self._last = ql.SimpleCashFlow(1.0, date_of(payment))

    def _suits(self, engine: PricingEngine) -> bool:
        return is_built_in(engine) and engine.instrument_type in (ql.VanillaOption, ql.BasketOption)

    def _read_terms(self, engine: PricingEngine) -> CashTerms:
        check_terms(engine, self._terms, any_weights=True)
        return self._terms

    def _describe(self) -> str:
        count = len(self._terms.weights)
        return f"{describe(self._terms)}, {count} leg{'s' * (count > 1)}"
