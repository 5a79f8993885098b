"""The native portfolio that hedges a digital."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import QuantLib as ql

from qlext._analysis.hedges.coupons import hedge_coupons
from qlext._analysis.hedges.kit import BOUNDS, Position, value_of
from qlext._analysis.hedges.options import hedge_option
from qlext._arguments import choice, positive
from qlext._bridge.instrument import AttachedInstrument, require_attachment
from qlext._engines.built_in import pricer_of
from qlext._engines.rates.digital_cap import CapPricer
from qlext._engines.single.skew_digital import SkewPricer
from qlext._errors import RefusedError


@dataclass(frozen=True)
class Replication:
    """What `replicate` returns. ``positions`` holds (weight, instrument) pairs, which follow the market."""

    positions: tuple[Position, ...]

    def NPV(self) -> float:
        """The positions' present value, by QuantLib's own engines."""
        return value_of(self.positions)

    def __iter__(self) -> Iterator[Position]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)


def replicate(
    instrument: ql.Instrument | AttachedInstrument, *, step: float, side: Literal["central", "sub", "super"] = "central"
) -> Replication:
    """The portfolio of native calls or caplets, zero-coupon bonds and floating-rate notes that hedges a digital.

    Args:
        instrument: One that is priced by a `DigitalCapFloorEngine` or a `SkewDigitalEngine`.
        step: The width of the call spread, in strike units.
        side: ``"central"`` centres the spread on the strike. ``"sub"`` never pays more than the digital, and
            ``"super"`` never less.
    """
    attachment = require_attachment("instrument", instrument)
    pricer, step = pricer_of(attachment.engine, attachment.terms), positive("step", step)
    choice("side", side, ("central", *BOUNDS))
    if pricer is not pricer_of(attachment.engine):
        raise RefusedError("instrument has fixed, so there is nothing left to hedge but its payment")
    if not isinstance(pricer, SkewPricer | CapPricer):
        raise RefusedError(
            f"instrument is priced by {type(attachment.engine).__name__}; it must be by SkewDigitalEngine or "
            "DigitalCapFloorEngine. QuantLib has no instrument to hedge a digital on a spread or a swap rate"
        )
    if isinstance(pricer, CapPricer) and attachment.terms.floating is not None:
        raise RefusedError("instrument is a floating range accrual, whose coupons no portfolio of caplets pays")
    if instrument.isExpired():
        return Replication(())
    if isinstance(pricer, SkewPricer):
        return Replication(tuple(hedge_option(pricer, attachment.terms, step, side)))
    return Replication(tuple(hedge_coupons(pricer, attachment.terms, step, side)))
