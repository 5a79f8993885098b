"""Digitals on one asset, allowing for the smile's slope, as in "Digital Option Analytics"."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import QuantLib as ql

from qlext._arguments import choice, wrong_type
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.single.european import European, EuropeanPricer, EuropeanReader, EuropeanTrade
from qlext._errors import ARBITRAGE_POLICIES, ArbitragePolicy, PricingError, report_arbitrage
from qlext._market.asset import Process
from qlext._market.smile import Slope, SlopeRule, Smile, SmilePoint, arbitrage_at, strike_derivatives
from qlext._market.sources import CurveLike
from qlext.formulas._arrays import Numbers


class _SkewDigital(European):
    __slots__ = ()
    is_shipped = False
    greeks = European.greeks  # the value is the closed form's, once the smile has been checked

    def value(self) -> Numbers:
        option, collapsed = self.option(), self.smile.point.collapsed
        if self.setting != "clip" and (option.is_arbitrage | collapsed).any():
            if np.ndim(self.strike):
                raise PricingError("a smile holds arbitrage, which each trade must report for itself")
            worst = int(np.argmax(abs(option.implied - 0.5)))
            finding = arbitrage_at(self.strike, self.expiry, option.implied.flat[worst], collapsed)
            where = f" in scenario {worst}" if np.ndim(self.forward) else ""
            report_arbitrage(self.setting, f"the smile implies {finding}{where}", "keep it within [0, 1]")
        return self.discount * option.value(self.parts.plain, self.parts.cash)

    def details(self) -> dict[str, Any]:
        option, amounts = self.option(), (self.parts.plain, self.parts.cash)
        flat = self.discount * float(option.flat_value(*amounts))
        return {
            **super().details(),
            "slope": float(self.smile.point.slope),
            "step": float(self.smile.point.step),
            "probability": float(option.implied),
            "flat_value": flat,
            "skew_term": self.discount * float(option.value(*amounts)) - flat,
        }


class SkewPricer(EuropeanPricer):
    record_type = _SkewDigital

    def __init__(
        self,
        process: Process,
        smile: ql.SmileSection | None,
        slope: str,
        step: float | None,
        on_arbitrage: str,
        discount_curve: CurveLike | None,
    ) -> None:
        if smile is not None and not isinstance(smile, ql.SmileSection):
            raise wrong_type("smile", smile, "a ql.SmileSection, or None to use the process's surface")
        super().__init__(process, discount_curve, smile)
        self._rule = SlopeRule(slope, step)
        self.setting = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)

    def stack_reader(self, trade: EuropeanTrade) -> EuropeanReader:
        return self.reader()

    def point(self, smile: Smile, strike: float) -> SmilePoint:
        return self._rule.read(smile, strike)

    def along_smile(self, smile: Smile, point: SmilePoint, strike: float) -> tuple[float, float]:
        step = smile.default_step(strike, point.vol)
        _, slope, curvature = strike_derivatives(smile.vol, strike, step)
        if point.step > 4.0 * step:  # a wide difference moves in its own way
            _, curvature, _ = strike_derivatives(lambda at: self.point(smile, at).slope, strike, step)
        return slope, curvature


class SkewDigitalEngine(BuiltInEngine):
    """Cash-or-nothing and asset-or-nothing options, allowing for the smile's slope at the strike.

    Greeks hold the smile fixed in strike, and vega is to a parallel shift of it.

    Args:
        process: A Black-Scholes process.
        smile: A ``ql.SmileSection`` for the option's expiry (lognormal, shifted or normal), to use in place
            of the process's surface.
        slope: ``"central"``, ``"forward"`` or ``"backward"``. At the last quoted strike it is one-sided.
        step: The total width of that difference, in strike units, so a central one spans K +- step / 2. By default,
            1e-4 of the strike.
        on_arbitrage: Where the smile implies a probability outside [0, 1]: ``"warn"`` (and return the
            replication value), ``"clip"`` or ``"raise"``.
        discount_curve: The curve to discount on, if not the process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("cash", "asset")

    process: Process
    smile: ql.SmileSection | None
    slope: Slope
    step: float | None
    on_arbitrage: ArbitragePolicy
    discount_curve: CurveLike | None

    def __init__(
        self,
        process: Process,
        *,
        smile: ql.SmileSection | None = None,
        slope: Slope = "central",
        step: float | None = None,
        on_arbitrage: ArbitragePolicy = "warn",
        discount_curve: CurveLike | None = None,
    ) -> None:
        options = {"slope": slope, "step": step, "on_arbitrage": on_arbitrage, "discount_curve": discount_curve}
        super().__init__(SkewPricer, process=process, smile=smile, **options)
