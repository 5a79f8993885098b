"""A price's fixings that are already known."""

from collections.abc import Mapping
from typing import TypeAlias

import QuantLib as ql

from qlext._arguments import real
from qlext._errors import PricingError
from qlext._market.dates import date_of, iso

FixingsLike: TypeAlias = Mapping[ql.Date, float] | ql.Index | None


def known_fixing(name: str, source: FixingsLike, day: int, today: int) -> float | None:
    """The fixing for a day up to ``today``. Only today's may be missing."""
    date, found = date_of(day), None
    if isinstance(source, ql.Index):
        if source.hasHistoricalFixing(date):
            found = source.fixing(date) if source.isValidFixingDate(date) else source.timeSeries()[date]
    elif source is not None:
        found = source.get(date)
    if found is None and day < today:
        fix = f"add it to {source.name()} with addFixing" if isinstance(source, ql.Index) else "give it in its fixings"
        raise PricingError(f"{name} has no fixing for {iso(day)}; {fix}")
    return None if found is None else real(f"{name}'s fixing for {iso(day)}", found)
