"""Digital caps and floors on a QuantLib leg."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import flag, wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import greek
from qlext._bridge.observe import Source
from qlext._bridge.payoff import read_payoff
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms, describe, parts_of
from qlext._errors import RefusedError
from qlext._instruments.own import OwnInstrument
from qlext._market.coupons import Leg, read_leg
from qlext.formulas._arrays import Array


class IndexPayoff(NamedTuple):
    """The payoff on each coupon's index rate, before gearing and spread."""

    side: Array
    strike: Array
    tie: Array  # a rate this near the strike is at it, but for rounding
    plain: Array
    cash: float


@dataclass(eq=False)
class CapTerms:
    leg: Leg
    payoff: OptionTerms  # on a coupon's rate
    include_strike: bool
    _last: tuple[Leg, IndexPayoff] | None = None

    def on_index(self, leg: Leg) -> IndexPayoff:
        """``leg`` is this one's unpaid part."""
        if self._last is None or self._last[0] is not leg:
            parts, offset = parts_of(self.payoff), leg.spread / leg.gearing
            strike = (parts.trigger - leg.spread) / leg.gearing
            tie = np.where(leg.is_overnight, 1e-13, 1e-16) * (1.0 + 8.0 * (abs(strike) + abs(offset)))
            side = parts.side * np.sign(leg.gearing)  # a negative gearing turns a cap into a floor on the index
            self._last = leg, IndexPayoff(side, strike, tie, parts.plain * abs(leg.gearing), parts.cash)
        return self._last[1]


class DigitalCapFloor(OwnInstrument):
    """Each coupon of ``leg`` pays nominal * accrual * payoff(its rate) on its payment date.

    Price it with a `DigitalCapFloorEngine`. ``delta()`` and ``gamma()`` are to a parallel move in the index's
    forwards, with discounting held fixed.

    Args:
        leg: Ibor or overnight coupons. Their rate includes gearing and spread, as in ``ql.Cap``.
        payoff: A ``ql.CashOrNothingPayoff`` or ``ql.AssetOrNothingPayoff``. A call is a cap and a put a
            floor. The strike and the cash amount are rates, as decimals.
        include_strike: Whether a fixing exactly at the strike pays.
    """

    _engines = "qlext.DigitalCapFloorEngine or qlext.LinearTsrEngine"

    def __init__(self, leg: Iterable[ql.CashFlow], payoff: ql.Payoff, *, include_strike: bool = True) -> None:
        super().__init__()
        wanted = "a ql.CashOrNothingPayoff or ql.AssetOrNothingPayoff"
        if not isinstance(payoff, ql.Payoff):
            raise wrong_type("payoff", payoff, wanted)
        if (terms := read_payoff(payoff)).payoff not in ("cash", "asset"):
            raise RefusedError(f"payoff is {PAYOFF_NAMES[terms.payoff]}; it must be {wanted}")
        self._terms = CapTerms(read_leg(leg), terms, flag("include_strike", include_strike))
        natives = [period.native for period in self._terms.leg.periods]
        self._inputs = [Source(*natives, *(native.index() for native in natives))]
        self._last = max(self._terms.leg.periods, key=lambda period: period.payment).native

    def _read_terms(self, engine: PricingEngine) -> CapTerms:
        return self._terms

    def _describe(self) -> str:
        count = len(self._terms.leg.coupons)
        return f"{describe(self._terms.payoff)} on {count} coupon{'s' * (count > 1)}"

    def deepUpdate(self) -> None:
        """Read the market afresh at the next request, and have the coupons do so too."""
        if hasattr(ql.Swap, "deepUpdate"):  # the wheel reaches coupons only through an instrument
            ql.Swap([period.native for period in self._terms.leg.periods], []).deepUpdate()
        super().deepUpdate()

    skewSensitivity = greek("skewSensitivity", "Change in value per unit of every smile's slope, d vol / d strike.")
