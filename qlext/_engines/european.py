"""Engines for options on one asset."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._bridge.terms import OptionTerms, Parts
from qlext._engines.base import Job, ShockableEngine
from qlext._errors import ARBITRAGE_POLICIES, PricingError, choice, report_arbitrage, wrong_type
from qlext._market.asset import Asset
from qlext._market.shocks import Shocks
from qlext._market.smile import NO_SMILE, SlopeRule, Smile, SmilePoint, section_smile, strike_derivatives
from qlext._market.sources import DAYS_PER_YEAR, Discounting, iso
from qlext.formulas import _expected_payoff
from qlext.formulas._arrays import Array
from qlext.formulas._rules import Rule, check_rule
from qlext.formulas._skew import SmileOption


class Reading(NamedTuple):
    forward: float
    discount: float
    smile: Smile
    point: SmilePoint

    @property
    def root_time(self) -> float:
        return math.sqrt(self.smile.time)

    @property
    def std_dev(self) -> float:
        return self.point.vol * self.root_time


class EuropeanEngine(ShockableEngine):
    _clip = False
    _section: Any = None

    def __init__(self, process: Any, discount_curve: Any) -> None:
        self._asset = Asset.of("process", process)
        self._discounting = Discounting(discount_curve, self._asset.rates)

    def _smile(self, day: int) -> Smile:
        surface = self._asset.surface
        if self._section is None:
            return Smile(functools.partial(surface.vol, day), surface.time(day))
        return section_smile("smile", self._section, day, self._asset.rates.handle.referenceDate().serialNumber())

    def _point(self, smile: Smile, strike: float) -> SmilePoint:
        raise NotImplementedError

    def _read(self, terms: OptionTerms) -> Reading:
        day = terms._day
        forward, discount = self._asset.forward(day), self._discounting.curve().discount(day)
        smile = self._smile(day)
        if not (smile.normal or forward + smile.shift > 0.0):
            raise PricingError(
                f"the forward is {forward:g}; it must be above minus the smile's shift, {-smile.shift:g}"
            )
        return Reading(forward, discount, smile, self._point(smile, terms.strike))

    def _option(self, terms: OptionTerms, reading: Reading, forward: Any = None, std_dev: Any = None) -> SmileOption:
        smile = reading.smile
        return SmileOption(
            terms._parts.side,
            terms._parts.trigger,
            reading.forward if forward is None else forward,
            reading.std_dev if std_dev is None else std_dev,
            reading.point.slope * reading.root_time,
            normal=smile.normal,
            shift=smile.shift,
            clip=self._clip,
        )

    def _along_smile(self, reading: Reading, strike: float) -> tuple[float, float]:
        """The derivatives in the strike of the vol and of the slope that the price uses."""
        step = reading.smile.default_step(strike, reading.point.vol)
        return strike_derivatives(reading.smile.vol, strike, step)

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        asset, day, curve = self._asset, terms._day, self._discounting.curve()
        reading = self._read(terms)
        forward, discount, smile, point = reading
        *_, plain, cash, cash_per_strike = terms._parts
        option = self._option(terms, reading)
        value = discount * float(option.value(plain, cash))
        per_forward, per_forward2, per_std_dev, per_slope, per_strike = (
            discount * float(d) for d in option.sensitivities(plain, cash)
        )
        vega, skew = per_std_dev * reading.root_time, per_slope * reading.root_time
        spot = asset.spot()
        growth = forward / spot
        # As in ql.AnalyticEuropeanEngine, zero rates and vols to the expiry stay as they are while time passes.
        decay = value * math.log(discount) + per_forward * forward * math.log(growth)
        theta = -(decay + 0.5 * (vega * point.vol + skew * point.slope)) / smile.time if smile.time > 0.0 else 0.0
        slope, curvature = (0.0, 0.0) if point is NO_SMILE else self._along_smile(reading, terms.strike)
        per_strike += vega * slope + skew * curvature + discount * cash_per_strike * float(option.digital)
        greeks = {
            "delta": per_forward * growth,
            "deltaForward": per_forward,
            "gamma": per_forward2 * growth * growth,
            "vega": vega,
            "skewSensitivity": skew,
            "theta": theta,
            "thetaPerDay": theta / DAYS_PER_YEAR,
            "rho": per_forward * forward * asset.rates.time(day) - value * curve.time(day),
            "dividendRho": -per_forward * forward * asset.dividends.time(day),
            "strikeSensitivity": per_strike,
            "itmCashProbability": float(option.digital),
        }
        if value or not per_forward:
            greeks["elasticity"] = per_forward * forward / value if value else 0.0
        return greeks

    def _described(self, terms: OptionTerms, reading: Reading) -> dict[str, Any]:
        results = terms._described()
        results.update(forward=reading.forward, discount=reading.discount, time=reading.smile.time)
        return {**results, "volatility": reading.point.vol, "std_dev": reading.std_dev}

    def _touch(self, shocks: Shocks) -> None:
        shocks.touch(self._asset)
        shocks.of("rate", self._discounting.curve().handle)

    def _shocked(self, terms: OptionTerms, reading: Reading, shocks: Shocks) -> tuple[Array, Array, Array]:
        """Forwards, standard deviations and discount factors."""
        day = terms._day
        handle = self._asset.surface.handle if self._section is None else None
        time = 0.0 if reading.point is NO_SMILE else reading.smile.time
        std_dev = shocks.std_dev(reading.point.vol, handle, time, day)
        return shocks.forward(self._asset, day), std_dev, shocks.discount(self._discounting.curve(), day)


def _payoff(parts: Parts, strike: float) -> _expected_payoff.Payoff:
    side, trigger, plain, cash, _ = parts
    slope, level = plain * side, cash - plain * side * strike
    return lambda price: slope * price + level if side * (price - trigger) > 0.0 else 0.0


def _each_scenario(parts: Parts, strike: float, rule: Rule, forward: Array, std_dev: Array, discount: Array) -> Array:
    markets = zip(forward.tolist(), std_dev.tolist(), strict=True)
    payoff = _payoff(parts, strike)
    return discount * np.array([[_expected_payoff.undiscounted(payoff, *market, [strike], rule) for market in markets]])


class QuadratureEuropeanEngine(EuropeanEngine):
    """Payoff times lognormal density, for plain, cash, asset and gap payoffs on a ``ql.VanillaOption``.

    Like ``ql.AnalyticEuropeanEngine``, it reads the vol at the strike and ignores the smile's slope.

    Args:
        process: A Black-Scholes process.
        rule: A `GaussLegendre` or `Midpoint` rule, whose node table ``additionalResults()`` then shows. The
            default is adaptive. Greeks are always the exact price's.
        discount_curve: The curve to discount on, if not the process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")

    def __init__(self, process: Any, *, rule: Rule | None = None, discount_curve: Any = None) -> None:
        super().__init__(process, discount_curve)
        self._rule = check_rule(rule)

    def _point(self, smile: Smile, strike: float) -> SmilePoint:
        return SmilePoint(smile.vol(strike), 0.0, 0.0) if smile.is_uncertain(strike) else NO_SMILE

    def _integrand(self, terms: OptionTerms, reading: Reading) -> tuple[Any, float, float, list[float]]:
        return _payoff(terms._parts, terms.strike), reading.forward, reading.std_dev, [terms.strike]

    def calculate(self, terms: OptionTerms) -> float:
        reading = self._read(terms)
        return reading.discount * _expected_payoff.undiscounted(*self._integrand(terms, reading), self._rule)

    def _along_smile(self, reading: Reading, strike: float) -> tuple[float, float]:
        return super()._along_smile(reading, strike)[0], 0.0

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        greeks = super().greeks(terms)
        del greeks["skewSensitivity"]  # this price doesn't use the slope
        return greeks

    def error_estimate(self, terms: OptionTerms) -> float:
        reading = self._read(terms)
        value, error = _expected_payoff.adaptive(*self._integrand(terms, reading))
        return abs(self.calculate(terms) - reading.discount * value) + reading.discount * error

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        reading = self._read(terms)
        results = self._described(terms, reading)
        if self._rule is not None:
            results["nodes"] = _expected_payoff.node_table(*self._integrand(terms, reading), self._rule)
        return results

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        (terms,) = trades
        reading = self._read(terms)
        forward, std_dev, discount = self._shocked(terms, reading, shocks)
        if self._rule is not None:
            return functools.partial(_each_scenario, terms._parts, terms.strike, self._rule, forward, std_dev, discount)
        return discount * self._option(terms, reading, forward, std_dev).value(*terms._parts[2:4])[None]


def arbitrage_at(strike: float, day: int, probability: float, collapsed: bool) -> str:
    found = "a volatility of 0 between positive ones" if collapsed else f"a probability of {probability:.6g}"
    return f"{found} at strike {strike:.10g} on {iso(day)}"


class SkewDigitalEngine(EuropeanEngine):
    """Cash-or-nothing and asset-or-nothing options, allowing for the smile's slope at the strike.

    Greeks hold the smile fixed in strike, and vega is to a parallel shift of it.

    Args:
        process: A Black-Scholes process.
        smile: A ``ql.SmileSection`` for the option's expiry (lognormal, shifted or normal), to use in place
            of the process's surface.
        slope: ``"central"``, ``"forward"`` or ``"backward"``. At the last quoted strike it is one-sided.
        step: The total width of that difference, in strike units. By default, 1e-4 of the strike.
        on_arbitrage: Where the smile implies a probability outside [0, 1]: ``"warn"`` (and return the
            replication value), ``"clip"`` or ``"raise"``.
        discount_curve: The curve to discount on, if not the process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("cash", "asset")

    def __init__(
        self,
        process: Any,
        *,
        smile: Any = None,
        slope: str = "central",
        step: float | None = None,
        on_arbitrage: str = "warn",
        discount_curve: Any = None,
    ) -> None:
        super().__init__(process, discount_curve)
        if smile is not None and not isinstance(smile, ql.SmileSection):
            raise wrong_type("smile", smile, "a ql.SmileSection, or None to use the process's surface")
        self._section = smile
        self._slope = SlopeRule(slope, step)
        self._policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
        self._clip = on_arbitrage == "clip"

    def _point(self, smile: Smile, strike: float) -> SmilePoint:
        return self._slope.read(smile, strike)

    def _values(self, terms: OptionTerms, reading: Reading, *shocked: Array) -> Any:
        option = self._option(terms, reading, *shocked)
        if reading.point.collapsed or option.is_arbitrage.any():
            worst = int(np.argmax(abs(option.implied - 0.5)))
            finding = arbitrage_at(terms.strike, terms._day, option.implied.flat[worst], reading.point.collapsed)
            report_arbitrage(
                self._policy,
                f"the smile implies {finding}" + (f" in scenario {worst}" if shocked else ""),
                "keep it within [0, 1]",
            )
        return option.value(*terms._parts[2:4])

    def calculate(self, terms: OptionTerms) -> float:
        reading = self._read(terms)
        return reading.discount * float(self._values(terms, reading))

    def _along_smile(self, reading: Reading, strike: float) -> tuple[float, float]:
        slope, curvature = super()._along_smile(reading, strike)
        step = reading.smile.default_step(strike, reading.point.vol)
        if reading.point.step > 4.0 * step:  # a wide difference moves in its own way
            curvature = strike_derivatives(lambda at: self._point(reading.smile, at).slope, strike, step)[0]
        return slope, curvature

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        reading = self._read(terms)
        option, amounts = self._option(terms, reading), terms._parts[2:4]
        flat = reading.discount * float(option.flat_value(*amounts))
        return {
            **self._described(terms, reading),
            "slope": reading.point.slope,
            "step": reading.point.step,
            "probability": float(option.implied),
            "flat_value": flat,
            "skew_term": reading.discount * float(option.value(*amounts)) - flat,
        }

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        (terms,) = trades
        reading = self._read(terms)
        forward, std_dev, discount = self._shocked(terms, reading, shocks)
        return discount * self._values(terms, reading, forward, std_dev)[None]
