"""The engine for digital caps and floors on Ibor and overnight coupons."""

import functools
from typing import Any, ClassVar

import numpy as np

from qlext._analysis.hedges.coupons import coupon_kit, range_hedge
from qlext._analysis.hedges.kit import Position, hedge, times
from qlext._arguments import choice
from qlext._bridge.terms import parts_of
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.rates.caplets import Caplets
from qlext._engines.rates.pricer import RatePricer, read_tails, require_above_shift
from qlext._engines.rates.records import OneRate, Rate
from qlext._errors import RefusedError
from qlext._instruments.digital_cap_floor import CapTerms, DigitalCapFloor
from qlext._instruments.rate_terms import RateTerms, Rows
from qlext._market.coupons import Leg
from qlext._market.dates import date_of, today
from qlext._market.optionlets import Fixings, OptionletLike, optionlets
from qlext._market.rate_indexes import DepositIndex
from qlext._market.smile import SmilePoint
from qlext._market.sources import CurveLike
from qlext._market.view import Market
from qlext._validation.rates.formula_route import formula_route
from qlext._validation.routes import CLIPPED, Route, tight_spread
from qlext.formulas._arrays import Array
from qlext.formulas._tilt import deposit_tilt


class _CapPricer(RatePricer):
    is_hedged = True
    index_types, other_engine = (DepositIndex,), "LinearTsrEngine"

    def __init__(self, volatility: OptionletLike, overnight_variance: str, timing: str, **shared: Any) -> None:
        super().__init__(**shared)
        self._vols = optionlets(volatility)
        self._decaying = choice("overnight_variance", overnight_variance, ("full", "decaying")) == "decaying"
        self._is_linear = choice("timing", timing, ("coupon", "linear")) == "linear"

    def _unpaid(self, terms: CapTerms, now: int) -> Leg:
        return terms.leg.paid_after(self.settled(now), now)

    def _fixings(self, leg: Leg) -> Fixings:
        return Fixings(leg.first_fixing if self._decaying else leg.fixing, leg.fixing)

    def _smiles(self, fixings: Fixings, strike: Array, scale: Array, now: int) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, which are 0 for rates that have fixed."""
        live, count = fixings.last > now, len(strike)
        if 0 < np.count_nonzero(live) == count:
            return self._vols.read(fixings, self.rule, strike, scale)
        time, point = np.zeros(count), SmilePoint(*(np.zeros(count, kind) for kind in (float, float, float, bool)))
        if live.any():
            time[live], found = self._vols.read(
                Fixings(*(days[live] for days in fixings)), self.rule, strike[live], scale[live]
            )
            for column, values in zip(point, found, strict=True):
                column[live] = values
        return time, point

    def _vols_of(self, terms: RateTerms, rows: Rows, row: int, strikes: Array) -> Array:
        fixings = Fixings(rows.fixing, rows.fixing)
        if isinstance(terms, CapTerms):
            fixings = self._fixings(self._unpaid(terms, today()))
        return self._vols.flat_beyond(self._vols.smile(fixings.first.item(row), fixings.last.item(row)), strikes)

    def _tilted(self, terms: Any, market: Market) -> OneRate:
        now, unpaid, (normal, shift) = today(), self.unpaid(terms), self._vols.kind()
        rows = unpaid.rows
        if isinstance(terms, CapTerms):
            leg = self._unpaid(terms, now)
            fixings, forward = self._fixings(leg), np.array([coupon.unadjusted(now) for coupon in leg.coupons])
            periods = [coupon.own_period() for coupon in leg.coupons]
        else:
            fixings, forward = Fixings(rows.fixing, rows.fixing), terms.indexes[0].rates(rows.fixing)
            periods = list(map(terms.indexes[0].period, rows.fixing.tolist()))
        time, point = self._smiles(fixings, rows.strike, rows.scale, now)
        require_above_shift(rows.fixing, forward, time, normal, shift)
        start, end, accrual = np.array(periods, float).reshape(-1, 3).T
        tilt = deposit_tilt((end - rows.payment) / (end - start) * (time > 0.0), accrual, forward)
        rate = Rate(forward, *tilt, np.sqrt(time), normal, np.full(len(time), shift))
        market.std_dev(
            point.vol, rate.root_time * (point.step > 0.0), self._vols.handle, rows.fixing, normal
        )  # checks a shock
        tails = read_tails(rows, rate, functools.partial(self._vols_of, terms, rows), None)
        return OneRate(*self.coupons(unpaid, market, self._vols.handle), rate, point, tails)  # type: ignore[call-arg]

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> Caplets | OneRate:
        self.refuse_rate_shock(market)
        if self._is_linear or not isinstance(trades, CapTerms):
            return self._tilted(trades, market)
        now = today()
        leg, (normal, shift) = self._unpaid(trades, now), self._vols.kind()
        payoff = trades.on_index(leg)
        time, point = self._smiles(self._fixings(leg), payoff.strike, leg.per_gearing, now)
        forward, root_time = leg.forwards(now), np.sqrt(time)
        require_above_shift(leg.fixing, forward, time, normal, shift)
        return Caplets(
            positions=leg.positions,
            fixing=leg.fixing,
            **payoff._asdict(),
            accrued=leg.accrued,
            discount=self.curve.discounts(leg.payment),
            forward=forward,
            point=point,
            root_time=root_time,
            std_dev=market.std_dev(point.vol, root_time * (point.step > 0.0), self._vols.handle, leg.fixing),
            normal=normal,
            shift=shift,
            policy=self.policy,
            include_strike=trades.include_strike,
        )

    def details(self, terms: Any, caplets: Any) -> dict[str, Any]:
        if isinstance(caplets, OneRate):
            normal, shift = self._vols.kind()
            return super().details(terms, caplets) | {
                "volatility_type": "normal" if normal else "lognormal",
                "shift": shift,
            }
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

    def hedge(self, terms: RateTerms, step: float, side: str) -> list[Position]:
        if not isinstance(terms, CapTerms):
            return range_hedge(self.curve.handle, self._vols, terms, self.unpaid(terms), self.record(terms), step, side)
        if self._is_linear:
            raise RefusedError(
                "timing is 'linear', which native caplets on these coupons don't follow; use 'coupon' to hedge"
            )
        caplets, parts, now = self.record(terms), parts_of(terms.payoff), today()
        known = caplets.option().value(caplets.plain, caplets.cash).tolist()
        positions = []
        for coupon, amount in zip(self._unpaid(terms, now).coupons, known, strict=True):
            if coupon.period.nominal * coupon.period.accrual:
                kit = coupon_kit(self.curve.handle, self._vols, coupon, self._decaying)
                positions += hedge(kit, parts, step, side) if coupon.fixing > now else times(amount, kit.bond())
        return positions

    def routes(self, terms: RateTerms) -> list[Route]:
        if self._is_linear or not isinstance(terms, CapTerms):
            record = self.record(terms)
            return [formula_route(record, self.rule, functools.partial(self._vols_of, terms, record.rows), None)]
        caplets, gearing = self.record(terms), abs(self._unpaid(terms, today()).gearing)
        deviation = gearing * caplets.std_dev * (1.0 if caplets.normal else caplets.strike + caplets.shift)
        live, cash, annuity = deviation > 0.0, abs(caplets.cash), abs(caplets.accrued * caplets.discount)
        step = self.rule.step or min(1e-6, 1e-3 * deviation[live].min(initial=1.0))
        size = float(annuity @ (cash + abs(caplets.plain) * (abs(caplets.forward) + abs(caplets.strike))))
        bend = cash * (annuity[live] / deviation[live]).sum()
        price = functools.partial(tight_spread, functools.partial(self.hedge, terms), step, self.rule.slope, size, bend)
        is_clipped = self.policy == "clip" and caplets.option().is_arbitrage.any()
        return [Route("tight spread of caps", price, CLIPPED if is_clipped else "")]


class DigitalCapFloorEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` or a `RangeAccrual` on Ibor or overnight rates, with the caplet smiles' slope.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the coupons' own index.
        volatility: An optionlet structure or a handle to one, or a ``ql.SmileSection`` for a single fixing.
            Whether its vols are normal, shifted or lognormal is read from the object.
        slope, step, on_arbitrage: As for `SkewDigitalEngine`. ``step`` is a rate, so 1e-4 is a basis point.
        overnight_variance: ``"full"`` lets an overnight coupon's variance run to its last fixing, as
            ``ql.Cap`` engines do. ``"decaying"`` lets it fade over the period, as QuantLib's overnight coupon
            pricers do.
        timing: For a coupon that isn't paid at the end of its rate's own period. ``"coupon"`` takes the forward
            that its pricer has shifted, as ``ql.Cap`` does. ``"linear"`` changes measure to the payment date, as
            a range accrual always does.
    """

    instrument_type: ClassVar[type] = DigitalCapFloor

    discount_curve: CurveLike
    volatility: OptionletLike
    slope: str
    step: float | None
    on_arbitrage: str
    overnight_variance: str
    timing: str

    def __init__(
        self,
        discount_curve: CurveLike,
        volatility: OptionletLike,
        *,
        slope: str = "central",
        step: float | None = None,
        on_arbitrage: str = "warn",
        overnight_variance: str = "full",
        timing: str = "coupon",
    ) -> None:
        options = {"slope": slope, "step": step, "on_arbitrage": on_arbitrage, "overnight_variance": overnight_variance}
        super().__init__(_CapPricer, discount_curve=discount_curve, volatility=volatility, **options, timing=timing)
