"""One leg's vanillas at every strike, as QuantLib prices them. The simulations on smiles start from these."""

import math
from collections.abc import Callable

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation.simulation import Array

_STRIKES = 2000  # on each side of the forward
_FURTHEST = 30.0  # in log-strike. A surface whose strikes go further is taken to be a formula
_WORTHLESS = 6.0  # standard deviations out, where the chance of exercise is 1e-9
_FLAT = 1e-10  # a smile whose standard deviations differ by less is flat, but for rounding
_NEGATIVE_MASS = 1e-6  # a probability below minus this is an arbitrage, and not rounding in a call spread


class LegSmile:
    """Undiscounted calls at every strike, with the wings that `SmileSpreadEngine` is defined to have."""

    def __init__(self, variance: Callable[[float], float], limits: tuple[float, float], forward: float) -> None:
        """``variance`` is the total one by strike, and ``limits`` are the lowest and highest quoted strikes."""
        self._variance, self._limits, self._forward = variance, limits, forward
        self._start = min(max(forward, self._limits[0]), self._limits[1])
        self.std_dev = self._std_dev(self._start)
        self._quotes = {side: self._quoted(side, self._strikes(side)) for side in (-1, 1) if self.std_dev}

    @classmethod
    def on_surface(cls, surface: ql.BlackVolTermStructureHandle, expiry: ql.Date, forward: float) -> "LegSmile":
        limits = max(surface.minStrike(), 0.0), surface.maxStrike()
        return cls(lambda strike: surface.blackVariance(expiry, strike, True), limits, forward)

    def _strikes(self, side: int) -> list[float]:
        """Outward from the forward, and densest near it."""
        reach = math.asinh(min(_FURTHEST, 300.0 * self.std_dev) / self.std_dev)
        distances = self.std_dev * np.sinh(np.linspace(0.0, reach, _STRIKES))
        return (self._start * np.exp(side * distances)).tolist()

    def is_skewed(self) -> bool:
        return any(np.ptp([self.std_dev, *std_devs]) > _FLAT for _, std_devs in self._quotes.values())

    def is_quoted(self, strike: float) -> bool:
        """Whether the strike is short of both wings."""
        return bool(self._quotes) and self._quotes[-1][0][-1] < strike < self._quotes[1][0][-1]

    def has_arbitrage(self) -> bool:
        """Whether the quoted calls fail to be convex in the strike, or a call spread is worth outside 0 to 1."""
        quotes = {k: s for strikes, std_devs in self._quotes.values() for k, s in zip(strikes, std_devs, strict=True)}
        strikes = [k for k in sorted(quotes) if k > 1e-3 * self._forward]  # below that, a call spread is rounding
        calls = [ql.blackFormula(ql.Option.Call, k, self._forward, quotes[k]) for k in strikes]
        digitals = np.concatenate([[1.0], -np.diff(calls) / np.diff(strikes), [0.0]])
        return bool((digitals - np.minimum.accumulate(digitals)).max() > _NEGATIVE_MASS)

    def _std_dev(self, strike: float) -> float:
        variance = self._variance(strike)
        if not 0.0 <= variance < math.inf:
            raise RuntimeError(f"the variance at {strike:g} is {variance}")
        return math.sqrt(variance)

    def _quoted(self, side: int, strikes: list[float]) -> tuple[list[float], list[float]]:
        """The strikes and deviations outward from the forward, as far as the surface serves."""
        limit, found, std_devs, scores = self._limits[side > 0], [], [], []
        is_formula = not math.exp(-_FURTHEST) < limit / self._forward < math.exp(_FURTHEST)
        within = [strike for strike in strikes if side * (limit - strike) > 0.0]
        for strike in within if is_formula else [*within, limit]:
            try:
                std_dev = self._std_dev(strike)
            except RuntimeError:
                break
            found.append(strike)
            std_devs.append(std_dev)
            scores.append(side * math.log(strike / self._forward) / std_dev - 0.5 * std_dev if std_dev else math.inf)
            if scores[-1] > _WORTHLESS or (is_formula and scores[-1] < max(scores) - 1.0):
                break
        count = scores.index(max(scores)) + 1 if is_formula else len(found)  # further out, a formula has broken down
        return found[:count], std_devs[:count]

    def _wing(self, side: int, edge: float, strikes: list[float]) -> list[float]:
        """Options on a lognormal variable that has the last quoted option's price and, if it can, its digital's."""
        quoted = max(self._std_dev(edge), 0.01 * self.std_dev)
        inner = edge * (1.0 - side * 1e-5 * self.std_dev)  # the other strike of a tight spread
        price = ql.blackFormula(side, edge, self._forward, self._std_dev(edge))
        nearer = ql.blackFormula(side, inner, self._forward, self._std_dev(inner))
        if price < 1e-9 * self._forward:
            return [0.0] * len(strikes)

        def forward(s: float) -> float:
            def excess(x: float) -> float:
                return ql.blackFormula(side, edge, edge * math.exp(x), s) - price

            return edge * math.exp(scipy.optimize.brentq(excess, -100.0, 100.0))

        def too_likely(s: float) -> float:
            chance = ql.blackFormulaCashItmProbability(side, edge, forward(s), s)
            return chance - (nearer - price) / abs(edge - inner)

        # The limits on the wing's standard deviation are part of the engine's definition.
        least = min(quoted / 4.0, 2.0)
        most = min(4.0 * quoted, max(1.5 * quoted, 3.0), 8.0)
        if too_likely(least) <= 0.0:
            s = least
        else:
            s = most if too_likely(most) >= 0.0 else scipy.optimize.brentq(too_likely, least, most)
        level = forward(s)
        return [ql.blackFormula(side, strike, level, s) for strike in strikes]

    def calls(self) -> tuple[Array, Array]:
        """The strikes in order, and the calls."""
        table = {0.0: self._forward}
        for side, (quoted, std_devs) in self._quotes.items():
            strikes = self._strikes(side)
            options = [ql.blackFormula(side, k, self._forward, s) for k, s in zip(quoted, std_devs, strict=True)]
            beyond = [strike for strike in strikes if side * (strike - quoted[-1]) > 0.0]
            for strike, option in zip(quoted + beyond, options + self._wing(side, quoted[-1], beyond), strict=True):
                if strike > 1e-7 * self._forward:  # below that, a call is all rounding
                    table[strike] = option + (self._forward - strike if side < 0 else 0.0)
        return tuple(np.array(sorted(table.items())).T)
