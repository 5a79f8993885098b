"""Stacks a book's options on one sum, which differ only in their payoffs and their past fixings."""

import dataclasses
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import OptionTerms, Parts, contract_of, parts_of
from qlext._engines.basket.legs import BasketLegs, seasoned
from qlext._engines.pricer import AnyRecord, Pricer, Record, StackReader
from qlext._errors import PricingError
from qlext._instruments.cash_settled import schedule_of, sources_of
from qlext._market.columns import Own
from qlext._market.dates import today
from qlext._market.view import Market
from qlext.formulas._arrays import Array, Numbers

_FEWEST_IN_A_STACK, _MOST_IN_A_STACK = 4, 256  # trades
_MOST_CURVATURES = 1 << 20  # entries, since each trade's Greeks have a table of terms x terms


class SumPricer(Pricer[OptionTerms, OptionTerms, AnyRecord]):
    """What the basket engines share."""

    legs: BasketLegs
    setting: Hashable  # whatever else its prices depend on

    def check(self, terms: OptionTerms, engine: str) -> None:
        self.legs.check(terms, engine)

    def shockable(self) -> Sequence[tuple[str, object]]:
        return self.legs.shockable()

    def trade(self, terms: OptionTerms) -> OptionTerms:
        return terms

    @abstractmethod
    def read_many(self, terms: OptionTerms, parts: Parts, known: Numbers, market: Market, risk: bool) -> Record:
        """`read` for options with those ``parts`` and ``known`` amounts, and otherwise with these ``terms``."""

    def warn_of_smiles(self, record: Any, for_stack: bool = False) -> None:
        """If its engine ignores any that the record has."""

    def reader_for(self, terms: OptionTerms) -> "BasketReader":
        schedule, payment = schedule_of(terms)[0], contract_of(terms).payment
        key = type(self), self.setting, self.legs.key, schedule, terms.weights, payment
        return BasketReader(key, fixings=sum(map(len, schedule)), pricer=self)


class _Entry(NamedTuple):
    parts: Parts
    terms: Any
    pricer: Any


def _known_amounts(trades: Sequence[OptionTerms]) -> Array:
    """Trades with the same sources of fixings are read once."""
    now, by_sources, found = today(), {}, []
    for terms in trades:
        sources = tuple(map(id, sources_of(terms)))
        if sources not in by_sources:
            contract_of(terms)  # refuses a fixing on a holiday
            by_sources[sources] = seasoned(terms, now)
        found.append(by_sources[sources])
    if any(to_come != found[0][0] for to_come, _ in by_sources.values()):
        raise PricingError("today's fixing is there for only some of the trades")
    return np.array([known for _, known in found])


@dataclasses.dataclass(frozen=True)
class BasketReader(StackReader[OptionTerms]):
    """Engines on the same market are alike, so any one of them can read for all."""

    reads_risk = True

    key: Hashable
    fixings: int
    pricer: SumPricer[Any] = dataclasses.field(compare=False)

    def most_in_a_job(self) -> int:
        return min(max(_MOST_CURVATURES // self.fixings**2, _FEWEST_IN_A_STACK), _MOST_IN_A_STACK)

    def entry(self, trade: OptionTerms) -> _Entry:
        return _Entry(parts_of(trade), Own(trade), Own(self.pricer))

    def read(self, trades: Any, market: Market, risk: bool = False) -> Record:
        try:
            known = _known_amounts(trades.terms)
        except (TypeError, ValueError) as error:  # a fixing may be no number, and its trade will say so
            raise PricingError(str(error)) from None
        record = self.pricer.read_many(trades.terms[0], trades.parts, known, market, risk)
        for pricer in dict.fromkeys(trades.pricer):
            pricer.warn_of_smiles(record, for_stack=True)
        return record
