"""An option's contract, read from the instrument and not from an engine."""

from collections import Counter
from dataclasses import dataclass

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._errors import PricingError
from qlext._instruments.cash_settled import CashSettledOption, PriceLeg
from qlext._instruments.own import given_to
from qlext._validation.payoffs import SplitPayoff, split, verified_split


@dataclass(frozen=True)
class OptionTrade:
    """It pays ``payoff`` of the sum of its ``legs``. A native option has a leg an asset, which fixes at the expiry."""

    terms: OptionTerms  # for the payoff's kind, side and strike
    payoff: SplitPayoff
    legs: list[PriceLeg]
    expiry: ql.Date  # the last fixing
    payment: ql.Date
    shares: str = ""  # what only the bridge can read

    @property
    def weights(self) -> list[float]:
        return [leg.weight for leg in self.legs]


def read_trade(instrument: ql.Instrument, terms: OptionTerms) -> OptionTrade:
    """``terms`` are the bridge's. They give only what QuantLib-Python has no accessor for."""
    if isinstance(instrument, CashSettledOption):
        given = given_to(instrument)
        expiry = max(leg.fixing_dates[-1] for leg in given["legs"])
        payment = expiry if given["payment_date"] is None else given["payment_date"]
        return OptionTrade(terms, verified_split(terms, given["payoff"]), given["legs"], expiry, payment)
    expiry = instrument.exercise().lastDate()
    legs = [PriceLeg([expiry], weight=weight) for weight in terms.weights]
    if isinstance(instrument, ql.MargrabeOption):  # it has no payoff to call
        return OptionTrade(terms, split(terms), legs, expiry, expiry, shares="the two quantities")
    shares = "the basket's weights" if isinstance(instrument, ql.BasketOption) else ""
    return OptionTrade(terms, verified_split(terms, instrument.payoff()), legs, expiry, expiry, shares)


def _past_fixing(leg: PriceLeg, date: ql.Date) -> float | None:
    source = leg.fixings
    if not isinstance(source, ql.Index):
        return None if source is None else source.get(date)
    if not source.hasHistoricalFixing(date):
        return None
    return source.fixing(date) if source.isValidFixingDate(date) else source.timeSeries()[date]


def fixed_and_to_come(trade: OptionTrade) -> tuple[float, list[dict[int, float]]]:
    """The part of the sum that has fixed, and each leg's weight on each day still to fix, by serial number."""
    today = ql.Settings.instance().evaluationDate
    fixed, to_come = 0.0, []
    for position, leg in enumerate(trade.legs):
        dates = leg.fixing_dates
        past, counts = [], Counter[int]()
        for date in dates:
            fixing = _past_fixing(leg, date) if date <= today else None
            if fixing is not None:
                past.append(float(fixing))
            elif date < today:
                raise PricingError(f"legs[{position}] has no fixing for {date.ISO()}; add it to the leg's fixings")
            else:
                counts[date.serialNumber()] += 1
        fixed += leg.weight * (sum(past) / len(dates))
        to_come.append({day: leg.weight * count / len(dates) for day, count in counts.items()})
    return fixed, to_come
