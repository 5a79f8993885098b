"""A spread on two smiles by simulation. Each leg's distribution comes from vanillas that QuantLib prices."""

import math

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation import simulation
from qlext._validation.spread.twin import Twin
from qlext.formulas._arrays import Array

_PATHS = 1_000_000
_STRIKES = 2000  # on each side of the forward
_FURTHEST = 30.0  # in log-strike
_WORTHLESS = 6.0  # deviations out


class _Vanillas:
    """Undiscounted calls at every strike, with the wings that `SmileSpreadEngine` is defined to have."""

    def __init__(self, surface: ql.BlackVolTermStructureHandle, expiry: ql.Date, forward: float) -> None:
        self._surface, self._expiry, self._forward = surface, expiry, forward
        self._limits = max(surface.minStrike(), 0.0), surface.maxStrike()
        self._start = min(max(forward, self._limits[0]), self._limits[1])
        self.std_dev = self._std_dev(self._start)

    def _std_dev(self, strike: float) -> float:
        variance = self._surface.blackVariance(self._expiry, strike, True)
        if not 0.0 <= variance < math.inf:
            raise RuntimeError(f"the variance at {strike:g} is {variance}")
        return math.sqrt(variance)

    def _quoted(self, side: int, strikes: list[float]) -> tuple[list[float], list[float]]:
        """The strikes and deviations outward from the forward, as far as the surface serves."""
        limit, found, std_devs, scores = self._limits[side > 0], [], [], []
        is_formula = not math.exp(-_FURTHEST) < limit / self._forward < math.exp(_FURTHEST)
        for strike in [
            *(strike for strike in strikes if side * (limit - strike) > 0.0),
            *([] if is_formula else [limit]),
        ]:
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
        quoted, inner = max(self._std_dev(edge), 0.01 * self.std_dev), edge * (1.0 - side * 1e-5 * self.std_dev)
        price, nearer = (ql.blackFormula(side, k, self._forward, self._std_dev(k)) for k in (edge, inner))
        if price < 1e-9 * self._forward:
            return [0.0] * len(strikes)

        def forward(s: float) -> float:
            def excess(x: float) -> float:
                return ql.blackFormula(side, edge, edge * math.exp(x), s) - price

            return edge * math.exp(scipy.optimize.brentq(excess, -100.0, 100.0))

        def too_likely(s: float) -> float:
            chance = ql.blackFormulaCashItmProbability(side, edge, forward(s), s)
            return chance - (nearer - price) / abs(edge - inner)

        least, most = min(quoted / 4.0, 2.0), min(4.0 * quoted, max(1.5 * quoted, 3.0), 8.0)
        if too_likely(least) <= 0.0:
            s = least
        else:
            s = most if too_likely(most) >= 0.0 else scipy.optimize.brentq(too_likely, least, most)
        level = forward(s)
        return [ql.blackFormula(side, strike, level, s) for strike in strikes]

    def calls(self) -> tuple[Array, Array]:
        """The strikes, which are densest near the forward, and the calls."""
        reach = math.asinh(min(_FURTHEST, 300.0 * self.std_dev) / self.std_dev)
        distances, table = self.std_dev * np.sinh(np.linspace(0.0, reach, _STRIKES)), {0.0: self._forward}
        for side in (-1, 1):
            strikes = (self._start * np.exp(side * distances)).tolist()
            quoted, std_devs = self._quoted(side, strikes)
            options = [ql.blackFormula(side, k, self._forward, s) for k, s in zip(quoted, std_devs, strict=True)]
            beyond = [strike for strike in strikes if side * (strike - quoted[-1]) > 0.0]
            for strike, option in zip(quoted + beyond, options + self._wing(side, quoted[-1], beyond), strict=True):
                if strike > 1e-7 * self._forward:  # below that, a call is all rounding
                    table[strike] = option + (self._forward - strike if side < 0 else 0.0)
        return tuple(np.array(sorted(table.items())).T)


def simulated_copula(twin: Twin) -> tuple[float, float]:
    """It is run on all the strikes and on every other one, and the tolerance allows for the difference."""
    normals = simulation.correlated_normals(twin.rho, _PATHS, np.random.default_rng(simulation.SEED))
    fine, coarse, cell = np.zeros((2, _PATHS)), np.zeros((2, _PATHS)), 0.0
    with np.errstate(all="ignore"):
        for leg, (asset, forward, weight) in enumerate(zip(twin.assets, twin.forwards, twin.weights, strict=True)):
            vanillas = _Vanillas(asset.surface.handle, twin.terms.expiry, forward)
            if vanillas.std_dev == 0.0:
                fine[leg] = coarse[leg] = weight * forward
                continue
            strikes, calls = vanillas.calls()
            fine[leg] = weight * simulation.from_calls(strikes, calls).at(normals[leg])
            coarse[leg] = weight * simulation.from_calls(strikes[::2], calls[::2]).at(normals[leg])
            cell += 0.005 * weight * forward * vanillas.std_dev
        (value, tolerance), (rougher, _) = (
            simulation.estimate(twin.parts, long - short, twin.f1 - twin.f2, twin.discount, [long - twin.f1])
            for long, short in (fine, coarse)
        )
        # A kink in a smile is an atom, which the strikes place only roughly. That matters to a digital struck on one.
        edges = twin.parts.trigger + (cell + 1e-12 * twin.size) * np.arange(-2.0, 3.0)
        far_below, below, above, far_above = np.histogram(fine[0] - fine[1], edges)[0] / _PATHS
        atom = max(below - far_below, above - far_above, 0.0)
    return value, tolerance + abs(rougher - value) + twin.tolerance(2e-4, 2e-4 + atom)
