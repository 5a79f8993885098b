"""Single-asset payoffs by quadrature."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from qlext._engines.built_in import BuiltInEngine
from qlext._engines.single.european import European, EuropeanPricer
from qlext._market.asset import Process
from qlext._market.smile import NO_SMILE, Smile, SmilePoint, strike_derivatives
from qlext._market.sources import CurveLike
from qlext.formulas import _expected_payoff
from qlext.formulas._arrays import Numbers
from qlext.formulas._rules import Rule, check_rule


class _Quadrature(European):
    __slots__ = ()

    def _payoff(self) -> _expected_payoff.PayoffFunction:
        side, trigger = self.parts.side, self.parts.trigger
        slope = self.parts.plain * side
        level = self.parts.cash - slope * self.strike
        return lambda price: slope * price + level if side * (price - trigger) > 0.0 else 0.0

    def _undiscounted(self, forward: float, std_dev: float) -> float:
        return _expected_payoff.undiscounted(self._payoff(), forward, std_dev, [self.strike], self.setting)

    def value(self) -> Numbers:
        if np.ndim(self.forward) == 0:
            return self.discount * self._undiscounted(self.forward, self.std_dev)
        if self.setting is None:  # the closed form is what the adaptive rule converges to
            return super().value()
        return self.discount * np.vectorize(self._undiscounted, [float])(self.forward, self.std_dev)

    def greeks(self) -> dict[str, Numbers]:
        """They are the closed form's, whatever the rule."""
        greeks = super().greeks()
        del greeks["skewSensitivity"]  # this price doesn't use the slope
        return greeks

    def error_estimate(self) -> float:
        value, error = _expected_payoff.adaptive(self._payoff(), self.forward, self.std_dev, [self.strike])
        return abs(self.value() - self.discount * value) + self.discount * error

    def details(self) -> dict[str, Any]:
        details = super().details()
        if self.setting is not None:
            market = self.forward, self.std_dev, [self.strike]
            details["nodes"] = _expected_payoff.node_table(self._payoff(), *market, self.setting)
        return details


class _QuadraturePricer(EuropeanPricer):
    record_type = _Quadrature

    def __init__(self, process: Process, rule: Rule | None, discount_curve: CurveLike | None) -> None:
        super().__init__(process, discount_curve, None)
        self.setting = check_rule(rule)

    def point(self, smile: Smile, strike: float) -> SmilePoint:
        return SmilePoint(smile.vol(strike), 0.0, 0.0) if smile.is_uncertain(strike) else NO_SMILE

    def along_smile(self, smile: Smile, point: SmilePoint, strike: float) -> tuple[float, float]:
        _, slope, _ = strike_derivatives(smile.vol, strike, smile.default_step(strike, point.vol))
        return slope, 0.0


class QuadratureEuropeanEngine(BuiltInEngine):
    """Payoff times lognormal density, for plain, cash, asset and gap payoffs on a ``ql.VanillaOption``.

    Like ``ql.AnalyticEuropeanEngine``, it reads the vol at the strike and ignores the smile's slope.

    Args:
        process: A Black-Scholes process.
        rule: A `GaussLegendre` or `Midpoint` rule, whose node table ``additionalResults()`` then shows. The
            default is adaptive. Greeks are always the exact price's.
        discount_curve: The curve to discount on, if not the process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")

    process: Process
    rule: Rule | None
    discount_curve: CurveLike | None

    def __init__(self, process: Process, *, rule: Rule | None = None, discount_curve: CurveLike | None = None) -> None:
        super().__init__(_QuadraturePricer, process=process, rule=rule, discount_curve=discount_curve)
