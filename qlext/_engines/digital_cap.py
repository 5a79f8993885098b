"""The engine for digital caps and floors."""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qlext._bridge.observe import Node, Pending, clock
from qlext._engines.base import Job, ShockableEngine
from qlext._engines.european import arbitrage_at
from qlext._errors import ARBITRAGE_POLICIES, PricingError, RefusedError, choice, report_arbitrage
from qlext._instruments.digital_cap_floor import CapTerms, DigitalCapFloor
from qlext._market.coupons import Coupon
from qlext._market.optionlets import optionlets
from qlext._market.shocks import Shocks
from qlext._market.smile import NO_SMILE, SlopeRule, Smile, SmilePoint
from qlext._market.sources import Curve, date_of, iso, today
from qlext.formulas._arrays import Array
from qlext.formulas._skew import SmileOption


class Caplets(NamedTuple):
    """The unpaid coupons, with all that doesn't depend on the curves. Strikes are on the index's rate."""

    coupons: list[Coupon]
    smiles: list[Smile | None]  # None once fixed
    points: list[SmilePoint]
    side: Array
    strike: Array
    plain: Array  # plain options per unit of accrued nominal
    accrued: Array
    tie: Array  # a rate this near the strike is at it, but for rounding
    root_time: Array
    vol: Array
    slope: Array
    collapsed: Array


def _columns(rows: Sequence[Sequence[float]], width: int) -> Array:
    return np.fromiter(itertools.chain.from_iterable(rows), float, len(rows) * width).reshape(-1, width).T


class _Cache(Node):
    def __init__(self, *inputs: Node) -> None:
        super().__init__(inputs)
        self.caplets: weakref.WeakKeyDictionary[CapTerms, Caplets] = weakref.WeakKeyDictionary()

    def forget(self, pending: Pending) -> None:
        self.caplets.clear()


class DigitalCapFloorEngine(ShockableEngine):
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
        discount_curve: Any,
        volatility: Any,
        *,
        slope: str = "central",
        step: float | None = None,
        on_arbitrage: str = "warn",
        overnight_variance: str = "full",
    ) -> None:
        self._curve = Curve.argument("discount_curve", discount_curve)
        self._vols = optionlets(volatility)
        self._slope = SlopeRule(slope, step)
        self._policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
        self._decaying = choice("overnight_variance", overnight_variance, ("full", "decaying")) == "decaying"
        self._cache = _Cache(self._vols, clock())
        self._uncapped: weakref.WeakSet[CapTerms] = weakref.WeakSet()  # legs that have passed a full check

    def _unpaid(self, terms: CapTerms, now: int) -> list[Coupon]:
        if not self._curve.handle:
            raise PricingError("discount_curve is an empty handle; link it to a curve")
        # As in QuantLib, a curve that starts after today has settled the flows up to its start.
        settled = max(now, self._curve.handle.referenceDate().serialNumber())
        return [
            c
            for c in terms.coupons
            if c.payment > settled or (c.payment == settled == now and not c.native.hasOccurred())
        ]

    def _caplets(self, terms: CapTerms) -> Caplets:
        now = today()
        coupons = self._unpaid(terms, now)
        caplets = self._cache.caplets.get(terms)
        if caplets is None or len(caplets.coupons) != len(coupons):
            caplets = self._cache.caplets[terms] = self._read_caplets(terms, coupons, now)
            self._cache.arm()
        return caplets

    def _read_caplets(self, terms: CapTerms, coupons: list[Coupon], now: int) -> Caplets:
        unfixed = iter(self._vols.smiles([c for c in coupons if c.fixing > now], now, self._decaying))
        smiles = [next(unfixed) if coupon.fixing > now else None for coupon in coupons]
        gearing, spread, accrued, noise = _columns(
            [(c.gearing, c.spread, c.nominal * c.accrual, 1e-13 if c.is_overnight else 1e-16) for c in coupons], 4
        )
        side, level, plain, *_ = terms.payoff._parts
        strike = (level - spread) / gearing
        points = self._points(smiles, strike.tolist(), (1.0 / gearing).tolist())
        vol, slope, _, collapsed = _columns(points, 4)
        root_time = np.sqrt([smile.time if smile else 0.0 for smile in smiles])
        tie = noise * (1.0 + 8.0 * (abs(strike) + abs(spread / gearing)))
        sides = side * np.sign(gearing)  # a negative gearing turns a cap on the coupon into a floor on the index
        return Caplets(
            coupons, smiles, points, sides, strike, plain * abs(gearing), accrued, tie, root_time, vol, slope, collapsed
        )

    def _points(self, smiles: list[Smile | None], strikes: list[float], scales: list[float]) -> list[SmilePoint]:
        live = {i: smile for i, smile in enumerate(smiles) if smile and smile.is_uncertain(strikes[i])}

        def read(i: int) -> SmilePoint:
            return self._slope.read(live[i], strikes[i], scales[i])

        if live and self._vols.is_unbounded():
            first, last = read(min(live)), read(max(live))
            if first.slope == last.slope == 0.0 and first.vol == last.vol:
                return [first if i in live else NO_SMILE for i in range(len(smiles))]
        return [read(i) if i in live else NO_SMILE for i in range(len(smiles))]

    def _price(self, terms: CapTerms, vol_shocks: Shocks | None = None) -> tuple[Caplets, Array, Array, SmileOption]:
        """The caplets, their forwards, their discounted accrued nominals, and their options."""
        caplets = self._caplets(terms)
        coupons = caplets.coupons
        forward = np.array([coupon.forward() for coupon in coupons])
        for coupon in coupons if terms not in self._uncapped else coupons[-1:]:  # the last has the most option value
            coupon.require_uncapped()
        self._uncapped.add(terms)
        normal, shift = self._vols.kind()
        if (bad := ~np.isfinite(forward) | ((not normal) & (caplets.root_time > 0.0) & (forward + shift <= 0.0))).any():
            first = int(bad.argmax())
            raise PricingError(
                f"the forward for the fixing on {iso(coupons[first].fixing)} is {forward[first]:.6g}; under this "
                f"lognormal volatility it must be above {0.0 - shift:g}. Use normal vols, or shifted vols with "
                "a larger shift"
            )
        annuity = caplets.accrued * np.array([self._curve.discount(coupon.payment) for coupon in coupons])
        std_dev = caplets.vol * caplets.root_time
        if vol_shocks is not None:
            columns = [
                vol_shocks.std_dev(point.vol, self._vols.handle, 0.0 if point is NO_SMILE else root**2, coupon.fixing)
                for coupon, point, root in zip(coupons, caplets.points, caplets.root_time, strict=True)
            ]
            std_dev = np.reshape(columns, (len(coupons), vol_shocks.count)).T
        option = SmileOption(
            caplets.side,
            caplets.strike,
            np.where(abs(forward - caplets.strike) <= caplets.tie, caplets.strike, forward),
            std_dev,
            caplets.slope * caplets.root_time,
            normal=normal,
            shift=shift,
            clip=self._policy == "clip",
            inclusive=terms.include_strike,
        )
        return caplets, forward, annuity, option

    def _total(self, terms: CapTerms, vol_shocks: Shocks | None = None) -> Any:
        caplets, _, annuity, option = self._price(terms, vol_shocks)
        broken = np.atleast_2d(option.is_arbitrage | (caplets.collapsed > 0.0))
        if broken.any():
            implied = np.atleast_2d(option.implied)
            findings = [
                f"leg[{caplets.coupons[i].position}], "
                + arbitrage_at(
                    caplets.strike[i],
                    caplets.coupons[i].fixing,
                    implied[broken[:, i].argmax(), i],
                    caplets.points[i].collapsed,
                )
                for i in np.flatnonzero(broken.any(axis=0)).tolist()
            ]
            finding = f"the smile holds arbitrage for {len(findings)} of the coupons: {'; '.join(findings)}"
            report_arbitrage(self._policy, finding, "keep each probability within [0, 1]")
        return option.value(annuity * caplets.plain, annuity * terms.payoff._parts.cash).sum(axis=-1)

    def calculate(self, terms: Any) -> float:
        return float(self._total(terms))

    def _table(self, terms: CapTerms) -> tuple[Caplets, dict[str, Array]]:
        caplets, forward, annuity, option = self._price(terms)
        amounts = annuity * caplets.plain, annuity * terms.payoff._parts.cash
        value, flat, risk = (option.value(*amounts), option.flat_value(*amounts), option.sensitivities(*amounts))
        with np.errstate(under="ignore"):
            return caplets, {
                "forward": forward,
                "strike": caplets.strike,
                "time": caplets.root_time**2,
                "volatility": caplets.vol,
                "slope": caplets.slope,
                "probability": option.implied,
                "flat_value": flat,
                "skew_term": value - flat,
                "value": value,
                "delta": risk.forward,
                "gamma": risk.forward2,
                "vega": risk.std_dev * caplets.root_time,
                "skew_sensitivity": risk.slope * caplets.root_time,
            }

    def greeks(self, terms: Any) -> dict[str, float]:
        _, columns = self._table(terms)
        names = {"delta": "delta", "gamma": "gamma", "vega": "vega", "skewSensitivity": "skew_sensitivity"}
        return {name: float(columns[column].sum()) for name, column in names.items()}

    def additional_results(self, terms: Any) -> dict[str, Any]:
        caplets, columns = self._table(terms)
        rows = [
            {
                "fixing_date": date_of(coupon.fixing),
                "start_date": date_of(coupon.start),
                "end_date": date_of(coupon.end),
                "payment_date": date_of(coupon.payment),
                "nominal": coupon.nominal,
                "accrual": coupon.accrual,
                "discount": self._curve.discount(coupon.payment),
                **{name: float(column[i]) for name, column in columns.items()},
            }
            for i, coupon in enumerate(caplets.coupons)
        ]
        normal, shift = self._vols.kind()
        return {"coupons": rows, "volatility_type": "normal" if normal else "lognormal", "shift": shift}

    def _touch(self, shocks: Shocks) -> None:
        shocks.of("rate", self._curve.handle)

    def _scenarios(self, trades: Sequence[Any], shocks: Shocks) -> Job:
        if shocks.has("rate"):
            raise RefusedError(
                "DigitalCapFloorEngine can't be given a rate shock, since QuantLib projects its forwards inside "
                "the coupons; move the curve's own quotes and call values()"
            )
        return self._total(trades[0], shocks)[None]
