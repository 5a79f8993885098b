"""Digital caps and floors on a QuantLib leg."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import flag, wrong_type
from qlext._bridge import wheel
from qlext._bridge.engine import PricingEngine, delegate_of, is_built_in
from qlext._bridge.greeks import RateGreeks
from qlext._bridge.observe import Source
from qlext._bridge.payoff import read_payoff
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms, describe, parts_of
from qlext._errors import RefusedError
from qlext._instruments.own import OwnInstrument
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.coupons import Leg, read_leg
from qlext._market.dates import date_of
from qlext._market.rate_indexes import DepositIndex, rate_index
from qlext.formulas._arrays import Array


class IndexPayoff(NamedTuple):
    """The payoff on each coupon's index rate, before gearing and spread."""

    side: Array
    strike: Array
    tie: Array  # a rate this near the strike is at it, but for rounding
    plain: Array
    cash: float


class CapTerms(RateTerms):
    def __init__(self, leg: Leg, payoff: OptionTerms, include_strike: bool) -> None:
        self.leg, self.periods, self.payoff, self.include_strike = leg, leg.periods, payoff, include_strike
        natives = [period.native.index() for period in leg.periods]
        places: dict[int, int] = {}
        self._which = np.array([places.setdefault(wheel.address(index), len(places)) for index in natives])
        firsts = np.unique(self._which, return_index=True)[1].tolist()
        self.indexes = [rate_index(f"leg[{position}]", natives[position]) for position in firsts]
        self._last: tuple[Leg, IndexPayoff] | None = None

    def on_index(self, leg: Leg) -> IndexPayoff:
        """``leg`` is this one's unpaid part."""
        if self._last is None or self._last[0] is not leg:
            parts, offset = parts_of(self.payoff), leg.spread / leg.gearing
            strike = (parts.trigger - leg.spread) / leg.gearing
            tie = np.where(leg.is_overnight, 1e-13, 1e-16) * (1.0 + 8.0 * (abs(strike) + abs(offset)))
            side = parts.side * np.sign(leg.gearing)  # a negative gearing turns a cap into a floor on the index
            self._last = leg, IndexPayoff(side, strike, tie, parts.plain * abs(leg.gearing), parts.cash)
        return self._last[1]

    def unpaid(self, settled: int, today: int) -> UnpaidCoupons:
        leg = self.leg.paid_after(settled, today)
        (side, strike, tie, plain, cash), count = self.on_index(leg), len(leg.periods)
        days = np.arange(count), self._which[leg.positions], leg.fixing.astype(int), leg.payment
        inclusive = np.full(count, self.include_strike)
        rows = FixingOptions(*days, side, strike, tie, inclusive, leg.per_gearing, plain, np.full(count, cash))
        return UnpaidCoupons(leg.periods, leg.accrued, np.zeros(count), rows)

    def describe_coupons(self, unpaid: UnpaidCoupons, today: int, by_row: dict[str, Array]) -> list[dict[str, Any]]:
        shown = {name: column for name, column in by_row.items() if name != "paid"} | {"strike": unpaid.rows.strike}
        return [
            {"fixing_date": date_of(day), **{name: float(column[i]) for name, column in shown.items()}}
            for i, day in enumerate(unpaid.rows.fixing.tolist())
        ]


class RateInstrument(RateGreeks, OwnInstrument):
    _engines = "qlext.DigitalCapFloorEngine or qlext.LinearTsrEngine"
    _terms: Any

    @staticmethod
    def _is_rate_engine(engine: PricingEngine) -> bool:
        return is_built_in(engine) and engine.instrument_type is DigitalCapFloor

    def _read_terms(self, engine: PricingEngine) -> RateTerms:
        delegate_of(engine).check(engine, self._terms)
        return self._terms


class DigitalCapFloor(RateInstrument):
    """Each coupon of ``leg`` pays nominal * accrual * payoff(its rate) on its payment date.

    ``delta()`` and ``gamma()`` are to a parallel move in the forwards, with discounting held fixed.

    Args:
        leg: Ibor or overnight coupons, for a `DigitalCapFloorEngine`, or CMS or CMS spread coupons, for a
            `LinearTsrEngine`. Their rate includes gearing and spread, as in ``ql.Cap``.
        payoff: A ``ql.CashOrNothingPayoff``, ``ql.AssetOrNothingPayoff`` or ``ql.PlainVanillaPayoff``. A call is a
            cap and a put a floor. The strike and the cash amount are rates, as decimals.
        include_strike: Whether a fixing exactly at the strike pays.
    """

    def __init__(self, leg: Iterable[ql.CashFlow], payoff: ql.Payoff, *, include_strike: bool = True) -> None:
        super().__init__()
        wanted = "a ql.CashOrNothingPayoff, ql.AssetOrNothingPayoff or ql.PlainVanillaPayoff"
        if not isinstance(payoff, ql.Payoff):
            raise wrong_type("payoff", payoff, wanted)
        if (terms := read_payoff(payoff)).payoff == "gap":
            raise RefusedError(f"payoff is {PAYOFF_NAMES[terms.payoff]}; it must be {wanted}")
        leg = list(leg) if isinstance(leg, Iterable) else leg
        self._given = {"leg": leg, "payoff": payoff, "include_strike": include_strike}
        self._terms = CapTerms(read_leg(leg), terms, flag("include_strike", include_strike))
        natives = [period.native for period in self._terms.periods]
        self._inputs = [Source(*natives, *(index.native for index in self._terms.indexes))]
        self._last = max(self._terms.periods, key=lambda period: period.payment).native

    def _read_terms(self, engine: PricingEngine) -> RateTerms:
        is_new = self._terms.payoff.payoff == "plain" or not all(type(x) is DepositIndex for x in self._terms.indexes)
        if is_new and not is_built_in(engine):
            raise RefusedError(f"for {type(engine).__name__}, the cap must be a digital on Ibor or overnight coupons")
        return super()._read_terms(engine)

    def _describe(self) -> str:
        count = len(self._terms.periods)
        return f"{describe(self._terms.payoff)} on {count} coupon{'s' * (count > 1)}"

    def deepUpdate(self) -> None:
        """Read the market afresh at the next request, and have the coupons do so too."""
        if hasattr(ql.Swap, "deepUpdate"):  # the wheel reaches coupons only through an instrument
            ql.Swap([period.native for period in self._terms.periods], []).deepUpdate()
        super().deepUpdate()
