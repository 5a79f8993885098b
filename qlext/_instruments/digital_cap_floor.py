"""Digital caps and floors on a QuantLib leg."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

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

# A rate within so much of a strike is at it. They allow for rounding, which compounding a period's fixings adds to.
_TIE, _OVERNIGHT_TIE = 1e-16, 1e-13
_TIES_PER_UNIT = 8.0  # more for each unit of the strike and the spread, which undoing the gearing rounds too


class CapTerms(RateTerms):
    def __init__(self, leg: Leg, payoff: OptionTerms, include_strike: bool) -> None:
        self.leg = leg
        self.periods = leg.periods
        self.payoff = payoff
        self.include_strike = include_strike
        natives = [period.native.index() for period in leg.periods]
        numbers: dict[int, int] = {}  # of the distinct indexes, by address
        self._index_number = np.array([numbers.setdefault(wheel.address(index), len(numbers)) for index in natives])
        _, first_uses = np.unique(self._index_number, return_index=True)
        self.indexes = [rate_index(f"leg[{position}]", natives[position]) for position in first_uses.tolist()]
        self._last: UnpaidCoupons | None = None

    def unpaid(self, settled: int, today: int) -> UnpaidCoupons:
        leg = self.leg.paid_after(settled, today)
        if self._last is None or self._last.leg is not leg:
            self._last = UnpaidCoupons(
                periods=leg.periods,
                positions=leg.positions,
                payment=leg.payment,
                accrued=leg.accrued,
                certain=np.zeros(len(leg.periods)),
                options=self._options(leg),
                leg=leg,
            )
        return self._last

    def _options(self, leg: Leg) -> FixingOptions:
        """The payoff on each coupon's index rate, before gearing and spread."""
        parts, count = parts_of(self.payoff), len(leg.periods)
        strike = (parts.trigger - leg.spread) / leg.gearing
        size = abs(strike) + abs(leg.spread / leg.gearing)
        return FixingOptions(
            coupon=np.arange(count),
            index_number=self._index_number[leg.positions],
            fixing=leg.fixing.astype(int),
            payment=leg.payment,
            side=parts.side * np.sign(leg.gearing),  # a negative gearing turns a cap into a floor on the index
            strike=strike,
            tie=np.where(leg.is_overnight, _OVERNIGHT_TIE, _TIE) * (1.0 + _TIES_PER_UNIT * size),
            inclusive=np.full(count, self.include_strike),
            per_gearing=leg.per_gearing,
            plain=parts.plain * abs(leg.gearing),
            cash=np.full(count, parts.cash),
        )

    def describe_coupons(self, unpaid: UnpaidCoupons, today: int, readings: dict[str, Array]) -> list[dict[str, Any]]:
        shown = {name: column for name, column in readings.items() if name != "paid"}
        shown["strike"] = unpaid.options.strike
        return [
            {"fixing_date": date_of(day), **{name: float(column[i]) for name, column in shown.items()}}
            for i, day in enumerate(unpaid.options.fixing.tolist())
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
        is_on_deposits = all(type(index) is DepositIndex for index in self._terms.indexes)
        suits_user_engines = is_on_deposits and self._terms.payoff.payoff != "plain"
        if not suits_user_engines and not is_built_in(engine):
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
