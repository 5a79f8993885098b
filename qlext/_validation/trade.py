"""An option's contract, read from the instrument and not from an engine."""

import math
import numbers
from collections import Counter
from dataclasses import dataclass
from typing import Any

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._errors import PricingError
from qlext._instruments.cash_settled import CashSettledOption, PriceLeg
from qlext._instruments.own import given_to
from qlext._validation.dates import by_serial_number, native_date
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
        payment = expiry if given["payment_date"] is None else native_date(given["payment_date"])
        return OptionTrade(terms, verified_split(terms, given["payoff"]), given["legs"], expiry, payment)
    expiry = instrument.exercise().lastDate()
    legs = [PriceLeg([expiry], weight=weight) for weight in terms.weights]
    if isinstance(instrument, ql.MargrabeOption):  # it has no payoff to call
        return OptionTrade(terms, split(terms), legs, expiry, expiry, shares="the two quantities")
    shares = "the basket's weights" if isinstance(instrument, ql.BasketOption) else ""
    return OptionTrade(terms, verified_split(terms, instrument.payoff()), legs, expiry, expiry, shares)


def _index_fixing(index: ql.Index, date: ql.Date) -> float | None:
    if isinstance(index, ql.SwapSpreadIndex):  # it stores none of its own
        first, second = _index_fixing(index.swapIndex1(), date), _index_fixing(index.swapIndex2(), date)
        return None if first is None or second is None else index.gearing1() * first + index.gearing2() * second
    if index.hasHistoricalFixing(date):
        return index.fixing(date) if index.isValidFixingDate(date) else index.timeSeries()[date]
    try:
        derived = index.pastFixing(date)
    except RuntimeError:
        return None
    return None if derived == ql.nullDouble() else derived


def _never_fixes(index: ql.Index, date: ql.Date) -> bool:
    return not index.isValidFixingDate(date) and not index.hasHistoricalFixing(date)


def _known_fixings(leg: PriceLeg, today: ql.Date) -> dict[int, float]:
    """By serial number, up to today. None, NaN and pandas's NA aren't fixings."""
    table: dict[int, Any]
    if isinstance(leg.fixings, ql.Index):
        table = {date.serialNumber(): _index_fixing(leg.fixings, date) for date in leg.fixing_dates if date <= today}
    else:
        table = {} if leg.fixings is None else by_serial_number(leg.fixings)
    last = today.serialNumber()
    prices = {day: float(price) for day, price in table.items() if day <= last and isinstance(price, numbers.Real)}
    return {day: price for day, price in prices.items() if not math.isnan(price)}


def fixed_and_to_come(trade: OptionTrade) -> tuple[float, list[dict[int, float]]]:
    """The part of the sum that has fixed, and each leg's weight on each day still to fix, by serial number."""
    today = ql.Settings.instance().evaluationDate
    fixed, to_come = 0.0, []
    for position, leg in enumerate(trade.legs):
        dates, known = leg.fixing_dates, _known_fixings(leg, today)
        past, counts = [], Counter[int]()
        for date in dates:
            if date.serialNumber() in known:
                past.append(known[date.serialNumber()])
            elif isinstance(leg.fixings, ql.Index) and _never_fixes(leg.fixings, date):
                raise PricingError(f"legs[{position}] fixes on {date.ISO()}, a holiday of its index; drop that date")
            elif date < today:
                raise PricingError(f"legs[{position}] has no fixing for {date.ISO()}; add it to the leg's fixings")
            else:
                counts[date.serialNumber()] += 1
        fixed += leg.weight * (sum(past) / len(dates))
        to_come.append({day: leg.weight * count / len(dates) for day, count in counts.items()})
    return fixed, to_come
