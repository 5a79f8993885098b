"""Native routes to the price of an option on one asset."""

import math
from collections.abc import Mapping
from typing import Any

import QuantLib as ql

from qlext._validation.market import discount_curve_in, forward_price
from qlext._validation.natives import native_option
from qlext._validation.payoffs import native_payoff
from qlext._validation.routes import CLIPPED, Route, first_doubt
from qlext._validation.trade import OptionTrade

_STENCILS = {"central": (-0.5, 0.5), "forward": (0.0, 1.0), "backward": (-1.0, 0.0)}  # a spread's strikes, in steps
_DEFAULT_STEP = 1e-4  # of the strike, as `SkewDigitalEngine` documents
_TIGHT_STEP = 1e-3  # of the price's standard deviation, where that is narrower
_FLAT = 1e-10  # a slope in log-strike below this is rounding
_COLLAPSED = 1e-6  # a vol this far below its neighbours' is a hole in the smile
_NEGATIVE_PROBABILITY = 1e-9  # clipping less than this stays inside a spread's tolerance
_NO_LEVEL = 1e30  # QuantLib's null number is above this
# Tolerances, of the discounted amounts at stake. A spread loses some digits in dividing by its step.
_ANALYTIC_TOLERANCE, _SPREAD_TOLERANCE = 1e-9, 1e-7
# A spread's distance from the digital, per step over the price's standard deviation. Half the normal density's peak
# is 0.2, which bounds a one-sided spread's with room for skew. A central one's is of second order.
_CENTRAL_BIAS, _ONE_SIDED_BIAS = 0.05, 0.5


def _section_std_dev(section: ql.SmileSection, strike: float) -> float:
    """Some sections' ``volatility()`` is a poor inversion of their prices, or 0 where that failed. The prices rule."""
    quoted = section.volatility(strike) * math.sqrt(section.exerciseTime())
    level = section.atmLevel()
    if section.volatilityType() == ql.Normal or level is None or not abs(level) < _NO_LEVEL:
        return quoted
    try:  # by parity, since Kahale's level includes the shift
        level += section.optionPrice(level, ql.Option.Call) - section.optionPrice(level, ql.Option.Put)
    except RuntimeError:
        return quoted
    side = ql.Option.Call if strike >= level else ql.Option.Put
    shifted_strike, shifted_forward = strike + section.shift(), level + section.shift()
    if shifted_forward <= 0.0:
        return quoted
    price, rounding = section.optionPrice(strike, side), 1e-14 * shifted_forward
    if (
        price <= 10.0 * rounding
        or abs(price - ql.blackFormula(side, shifted_strike, shifted_forward, quoted)) <= rounding
    ):
        return quoted
    guess, accuracy, iterations = quoted or 0.3, 1e-15, 200
    option = side, shifted_strike, shifted_forward, price
    return ql.blackFormulaImpliedStdDev(*option, 1.0, 0.0, guess, accuracy, iterations)


class _OneAsset:
    """The trade, restated on the asset's own price, and its market."""

    def __init__(self, trade: OptionTrade, arguments: Mapping[str, Any]) -> None:
        self.trade = trade
        (self.weight,) = trade.weights
        self.payoff = trade.payoff.per_unit(self.weight)
        self.strike = trade.terms.strike / self.weight
        self.process = arguments["process"]
        self.section = arguments.get("smile")
        self.is_normal = self.section is not None and self.section.volatilityType() == ql.Normal
        self.shift = 0.0 if self.section is None or self.is_normal else self.section.shift()
        self.curve = discount_curve_in(arguments)
        self.discount = self.curve.discount(trade.payment)
        self.forward = forward_price(self.process, trade.expiry)
        self.std_dev = self._std_dev(self.strike)
        self.at_stake = self.discount * self.payoff.at_stake(abs(self.forward) + abs(self.strike))
        level = max(abs(self.strike), self.std_dev) if self.is_normal else self.strike + self.shift
        self.default_step = _DEFAULT_STEP * level
        self.width = self.std_dev if self.is_normal else self.std_dev * level  # in the price's units

    def _has_vol(self, strike: float) -> bool:
        return self.is_normal or strike + self.shift > 0.0

    def _std_dev(self, strike: float) -> float:
        expiry, surface = self.trade.expiry, self.process.blackVolatility()
        if not self._has_vol(strike):
            return 0.0
        if self.section is None:
            return math.sqrt(surface.blackVariance(expiry, strike)) if surface.timeFromReference(expiry) else 0.0
        return _section_std_dev(self.section, strike) if expiry > ql.Settings.instance().evaluationDate else 0.0

    def _is_quoted(self, strike: float) -> bool:
        if self.section is not None:  # it extrapolates without being asked
            low, high = self.section.minStrike(), self.section.maxStrike()
            if low <= self.strike <= high and not low <= strike <= high:
                return False
        try:
            self._std_dev(strike)
        except RuntimeError:
            return False
        return self._has_vol(strike)

    def _ends(self, stencil: str, step: float) -> list[float]:
        return [self.strike + share * step for share in _STENCILS[stencil]]

    def _usable(self, stencil: str, step: float) -> str:
        """That stencil, or a one-sided one where the strikes end."""
        for usable in (stencil, "backward", "forward"):
            if all(map(self._is_quoted, self._ends(usable, step))):
                return usable
        raise ValueError(f"a step of {step:g} leaves the quoted strikes on both sides of {self.strike:.10g}")

    def slope(self, stencil: str, step: float | None) -> float:
        """Of the standard deviation, in the strike. It is infinite at a hole in the smile."""
        if not self._has_vol(self.strike) or not self.default_step:
            return 0.0
        step = step or self.default_step
        before, after = map(self._std_dev, self._ends(self._usable(stencil, step), step))
        return math.inf if self.std_dev < _COLLAPSED * max(before, after) else (after - before) / step

    def _formula(self, side: int, strike: float, std_dev: float) -> float:
        if self.is_normal:
            return ql.bachelierBlackFormula(side, strike, self.forward, std_dev, self.discount)
        return ql.blackFormula(side, strike, self.forward, std_dev, self.discount, self.shift)

    def _analytic(self, payoff: ql.Payoff) -> float:
        engine = ql.AnalyticEuropeanEngine(self.process, self.curve)
        paid_at_expiry = native_option(ql.VanillaOption, payoff, self.trade.expiry, engine).NPV()
        return paid_at_expiry * self.discount / self.curve.discount(self.trade.expiry)

    def _vanilla(self, strike: float) -> float:
        if self.section is None:
            return self._analytic(ql.PlainVanillaPayoff(self.payoff.side, strike))
        return self._formula(self.payoff.side, strike, self._std_dev(strike))  # no native engine takes a section

    def implies_arbitrage(self, slope: float) -> bool:
        """Whether that slope puts the probability of exercise outside [0, 1]."""
        if not self.std_dev or math.isinf(slope):
            return False
        side = ql.Option.Call if self.strike > self.forward else ql.Option.Put  # out of the money, for its digits
        half = _DEFAULT_STEP * min(self.width, self.std_dev / abs(slope) if slope else math.inf)
        below = self._formula(side, self.strike - half, self.std_dev - slope * half)
        above = self._formula(side, self.strike + half, self.std_dev + slope * half)
        probability = side * (below - above) / (2.0 * half * self.discount)
        return not -_NEGATIVE_PROBABILITY <= probability <= 1.0 + _NEGATIVE_PROBABILITY

    def analytic(self) -> tuple[float, float]:
        tolerance = _ANALYTIC_TOLERANCE * self.at_stake
        if self.weight == 1.0 and self.strike >= 0.0:
            return self._analytic(native_payoff(self.trade.terms)), tolerance
        payoff = self.payoff
        strike = max(self.strike, 0.0)  # a lognormal price is above both, and QuantLib takes only this one
        cash = payoff.cash + payoff.plain * payoff.side * (strike - self.strike)
        plain_option = self._analytic(ql.PlainVanillaPayoff(payoff.side, strike))
        digital = self._analytic(ql.CashOrNothingPayoff(payoff.side, strike, 1.0))
        return payoff.plain * plain_option + cash * digital, tolerance

    def tight_spread(self, stencil: str, step: float | None) -> tuple[float, float]:
        """A spread of vanillas on the engine's stencil. Halving its step shows how far it is from the limit."""
        payoff = self.payoff
        if step is None:
            step = min(self.default_step, _TIGHT_STEP * self.width)
            if self.section is not None and self._usable(stencil, step) != stencil:  # at its last quoted strike
                step *= _CENTRAL_BIAS / _ONE_SIDED_BIAS  # which keeps the allowance for bias as small
        stencil = self._usable(stencil, step)

        def replicated(width: float) -> float:
            low, high = self._ends(stencil, width)
            if low == high:
                raise ValueError(f"a step of {width:g} is too small to move strike {self.strike:.10g}")
            digital = payoff.side * (self._vanilla(low) - self._vanilla(high)) / (high - low)
            return payoff.plain * self._vanilla(self.strike) + payoff.cash * digital

        value = replicated(step)
        convergence = 4.0 * abs(value - replicated(0.5 * step))  # twice what a first-order error needs
        bias = _CENTRAL_BIAS if stencil == "central" else _ONE_SIDED_BIAS
        bias *= self.discount * abs(payoff.cash) * step / self.width
        return value, _SPREAD_TOLERANCE * self.at_stake + convergence + bias


def _routes(asset: _OneAsset, analytic_doubt: str, spread_doubt: str, stencil: str, step: float | None) -> list[Route]:
    is_tied = bool(asset.payoff.cash) and asset.std_dev == 0.0 and asset.forward == asset.strike
    analytic_doubt = analytic_doubt or first_doubt((is_tied, "it pays half at the strike, where the payoff doesn't"))
    routes = [Route("analytic European", asset.analytic, analytic_doubt)]
    if asset.trade.terms.payoff in ("cash", "asset") and asset.std_dev > 0.0:
        routes.append(Route("tight spread of vanillas", lambda: asset.tight_spread(stencil, step), spread_doubt))
    return routes


def flat_vol_routes(trade: OptionTrade, arguments: Mapping[str, Any]) -> list[Route]:
    """For a price that reads the vol at the strike, and ignores the smile's slope."""
    asset = _OneAsset(trade, arguments)
    is_digital = trade.terms.payoff in ("cash", "asset")
    is_skewed = is_digital and abs(asset.slope("central", None) * asset.strike) > _FLAT
    spread_doubt = first_doubt((is_skewed, "it includes the smile's slope, which this engine leaves out"))
    return _routes(asset, "", spread_doubt, "central", None)


def skew_routes(trade: OptionTrade, arguments: Mapping[str, Any]) -> list[Route]:
    """For a digital's price that allows for the smile's slope."""
    asset = _OneAsset(trade, arguments)
    stencil, step = arguments["slope"], arguments["step"]
    slope = asset.slope(stencil, step)
    analytic_doubt = first_doubt(
        (asset.section is not None, "it reads the process's surface, not the smile section"),
        (abs(slope * asset.strike) > _FLAT, "it ignores the smile's slope"),
    )
    is_clipped = arguments["on_arbitrage"] == "clip" and asset.implies_arbitrage(slope)
    return _routes(asset, analytic_doubt, CLIPPED if is_clipped else "", stencil, step)
