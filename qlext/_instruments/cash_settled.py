"""Options on a sum of prices or averages, each with its own fixing dates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
from qlext._market.dates import date_of, day_of, iso
from qlext._market.fixings import FixingsLike

MAX_LEGS, MAX_DATES, MAX_FIXINGS = 128, 10_000, 100_000


class PriceLeg:
    """``weight`` times the average of one price over ``fixing_dates``.

    Args:
        fixing_dates: ``ql.Date`` objects, such as a ``ql.Schedule``. A date that is listed twice counts twice.
        weight: A number of either sign.
        fixings: Past prices, as a dict by ``ql.Date`` or a ``ql.Index``. Today's is used if it is there.
    """

    def __init__(self, fixing_dates: Iterable[ql.Date], *, weight: float = 1.0, fixings: FixingsLike = None) -> None:
        dates = [fixing_dates] if isinstance(fixing_dates, ql.Date) else fixing_dates
        if not isinstance(dates, Iterable | ql.Schedule):
            raise wrong_type("fixing_dates", dates, "a sequence of ql.Date objects")
        days: list[int] = []
        for date in dates:
            if not isinstance(date, ql.Date) or not day_of(date):
                raise wrong_type(f"fixing_dates[{len(days)}]", date, "a ql.Date that isn't null")
            days.append(day_of(date))
            if len(days) > MAX_DATES:
                raise ValueError(f"fixing_dates has over {MAX_DATES:,} dates; it must have at most that many")
        if not days:
            raise ValueError("fixing_dates is empty; it must have at least one date")
        if not (isinstance(fixings, Mapping | ql.Index | None) or hasattr(fixings, "iloc")):
            raise wrong_type("fixings", fixings, "a dict of prices by ql.Date, or a ql.Index")
        for key in () if isinstance(fixings, ql.Index | None) else fixings.keys():
            if not isinstance(key, ql.Date):
                raise wrong_type("a key of fixings", key, "a ql.Date")
        self._days, self._weight, self._fixings = tuple(sorted(days)), real("weight", weight), fixings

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
    _fixings: tuple[FixingsLike, ...] = field(default=(), repr=False, compare=False)
    _payment: int = field(default=0, repr=False)

    @cached_property
    def _contract(self) -> Contract:
        day = day_of(self.expiry)
        return Contract(parts_of(self), self.strike, day, self._payment, self.weights)


def schedule_of(terms: OptionTerms) -> tuple[tuple[tuple[int, ...], ...], tuple[FixingsLike, ...]]:
    """Each leg's fixing days, and its source of past fixings."""
    if isinstance(terms, CashTerms):
        return terms._days, terms._fixings
    return ((day_of(terms.expiry),),) * len(terms.weights), (None,) * len(terms.weights)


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

    def __init__(self, payoff: ql.Payoff, legs: Iterable[PriceLeg], *, payment_date: ql.Date | None = None) -> None:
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
        if not isinstance(payment_date, ql.Date | None):
            raise wrong_type("payment_date", payment_date, "a ql.Date")
        payment = last if payment_date is None else day_of(payment_date)
        if payment < last:
            raise ValueError(f"payment_date is {payment_date!r}; it must be on or after the last fixing, {iso(last)}")
        sources, weights = tuple(leg.fixings for leg in legs), tuple(leg.weight for leg in legs)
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
