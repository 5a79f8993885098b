"""The engine for digital caps and floors on Ibor and overnight coupons."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import choice
from qlext._bridge.terms import parts_of
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.hedging import Position, hedge, times
from qlext._engines.pricer import Pricer
from qlext._engines.rates.caplets import Caplets
from qlext._engines.rates.hedge import coupon_kit
from qlext._engines.routes import CLIPPED, Route, tight_spread
from qlext._errors import ARBITRAGE_POLICIES, PricingError, RefusedError
from qlext._instruments.digital_cap_floor import CapTerms, DigitalCapFloor
from qlext._market.coupons import Leg
from qlext._market.dates import date_of, iso, today
from qlext._market.optionlets import Fixings, OptionletLike, optionlets
from qlext._market.smile import SlopeRule, SmilePoint
from qlext._market.sources import Curve, CurveLike
from qlext._market.view import Market
from qlext.formulas._arrays import Array, any_of


class _CapPricer(Pricer):
    is_hedged = True

    def __init__(
        self,
        discount_curve: CurveLike,
        volatility: OptionletLike,
        slope: str,
        step: float | None,
        on_arbitrage: str,
        overnight_variance: str,
    ) -> None:
        self._curve = Curve.argument("discount_curve", discount_curve)
        self._vols = optionlets(volatility)
        self._rule = SlopeRule(slope, step)
        self._policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
        self._decaying = choice("overnight_variance", overnight_variance, ("full", "decaying")) == "decaying"

    def shockable(self) -> Sequence[tuple[str, object]]:
        return [("rate", self._curve.handle)]

    def trade(self, terms: CapTerms) -> CapTerms:
        return terms

    def _unpaid(self, terms: CapTerms, now: int) -> Leg:
        if not self._curve.is_linked():
            raise PricingError("discount_curve is an empty handle; link it to a curve")
        # As in QuantLib, a curve that starts after today has settled the flows up to its start.
        return terms.leg.paid_after(max(now, self._curve.reference_day()), now)

    def _smiles(self, leg: Leg, strike: Array, now: int) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, which are 0 for coupons that have fixed."""
        first = leg.first_fixing if self._decaying else leg.fixing
        if now < leg.earliest_fixing:
            return self._vols.read(Fixings(first, leg.fixing), self._rule, strike, leg.per_gearing)
        live, count = leg.fixing > now, len(strike)
        time, point = np.zeros(count), SmilePoint(*(np.zeros(count, kind) for kind in (float, float, float, bool)))
        if live.any():
            fixings = Fixings(first[live], leg.fixing[live])
            time[live], found = self._vols.read(fixings, self._rule, strike[live], leg.per_gearing[live])
            for column, values in zip(point, found, strict=True):
                column[live] = values
        return time, point

    def read(self, trades: CapTerms, market: Market, risk: bool = False) -> Caplets:
        if market.shifts_any("rate"):
            raise RefusedError(
                "DigitalCapFloorEngine can't be given a rate shock, since QuantLib projects its forwards inside "
                "the coupons; move the curve's own quotes and call values()"
            )
        now = today()
        leg, (normal, shift) = self._unpaid(trades, now), self._vols.kind()
        payoff = trades.on_index(leg)
        time, point = self._smiles(leg, payoff.strike, now)
        forward, root_time = leg.forwards(now), np.sqrt(time)
        bad = ~np.isfinite(forward)
        if any_of(bad := bad if normal else bad | ((time > 0.0) & (forward + shift <= 0.0))):
            first = int(bad.argmax())
            raise PricingError(
                f"the forward for the fixing on {iso(leg.coupons[first].fixing)} is {forward[first]:.6g}; under this "
                f"lognormal volatility it must be above {0.0 - shift:g}. Use normal vols, or shifted vols with "
                "a larger shift"
            )
        return Caplets(
            positions=leg.positions,
            fixing=leg.fixing,
            **payoff._asdict(),
            accrued=leg.accrued,
            discount=self._curve.discounts(leg.payment),
            forward=forward,
            point=point,
            root_time=root_time,
            std_dev=market.std_dev(point.vol, root_time * (point.step > 0.0), self._vols.handle, leg.fixing),
            normal=normal,
            shift=shift,
            policy=self._policy,
            include_strike=trades.include_strike,
        )

    def with_risk(self, terms: CapTerms, reading: Caplets | None) -> Caplets:
        return self.record_of(terms, reading)

    def details(self, terms: CapTerms, caplets: Caplets) -> dict[str, Any]:
        columns = caplets.details()
        rows = [
            {
                "fixing_date": date_of(coupon.fixing),
                "start_date": date_of(coupon.period.start),
                "end_date": date_of(coupon.period.end),
                "payment_date": date_of(coupon.period.payment),
                "nominal": coupon.period.nominal,
                "accrual": coupon.period.accrual,
                **{name: float(column[i]) for name, column in columns.items()},
            }
            for i, coupon in enumerate(terms.leg.coupons[position] for position in caplets.positions)
        ]
        return {"coupons": rows, "volatility_type": "normal" if caplets.normal else "lognormal", "shift": caplets.shift}

    def hedge(self, terms: CapTerms, step: float, side: str) -> list[Position]:
        caplets, parts, now = self.record(terms), parts_of(terms.payoff), today()
        known = caplets.option().value(caplets.plain, caplets.cash).tolist()
        positions = []
        for coupon, amount in zip(self._unpaid(terms, now).coupons, known, strict=True):
            if coupon.period.nominal * coupon.period.accrual:
                kit = coupon_kit(self._curve.handle, self._vols, coupon, self._decaying)
                positions += hedge(kit, parts, step, side) if coupon.fixing > now else times(amount, kit.bond())
        return positions

    def routes(self, terms: CapTerms) -> list[Route]:
        caplets, gearing = self.record(terms), abs(self._unpaid(terms, today()).gearing)
        deviation = gearing * caplets.std_dev * (1.0 if caplets.normal else caplets.strike + caplets.shift)
        live, cash, annuity = deviation > 0.0, abs(caplets.cash), abs(caplets.accrued * caplets.discount)
        step = self._rule.step or min(1e-6, 1e-3 * deviation[live].min(initial=1.0))
        size = float(annuity @ (cash + abs(caplets.plain) * (abs(caplets.forward) + abs(caplets.strike))))
        bend = cash * (annuity[live] / deviation[live]).sum()
        price = functools.partial(
            tight_spread, functools.partial(self.hedge, terms), step, self._rule.slope, size, bend
        )
        clipped = self._policy == "clip" and caplets.option().is_arbitrage.any()
        return [Route("tight spread of caps", price, CLIPPED if clipped else "")]


class DigitalCapFloorEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` on caplet smiles, allowing for their slope at the strike.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the coupons' own index.
        volatility: An optionlet structure or a handle to one, or a ``ql.SmileSection`` for a single fixing.
            Whether its vols are normal, shifted or lognormal is read from the object.
        slope, step, on_arbitrage: As for `SkewDigitalEngine`. ``step`` is a rate, so 1e-4 is a basis point.
        overnight_variance: ``"full"`` lets an overnight coupon's variance run to its last fixing, as
            ``ql.Cap`` engines do. ``"decaying"`` lets it fade over the period, as QuantLib's overnight coupon
            pricers do.
    """

    instrument_type: ClassVar[type] = DigitalCapFloor

    def __init__(
        self,
        discount_curve: CurveLike,
        volatility: OptionletLike,
        *,
        slope: str = "central",
        step: float | None = None,
        on_arbitrage: str = "warn",
        overnight_variance: str = "full",
    ) -> None:
        options = {"slope": slope, "step": step, "on_arbitrage": on_arbitrage, "overnight_variance": overnight_variance}
        super().__init__(_CapPricer, discount_curve=discount_curve, volatility=volatility, **options)
