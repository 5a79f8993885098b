"""What ``on_arbitrage="clip"`` does to options by flooring the factor 1 + c (rate - forward) at 0.

The floored factor is the factor plus |c| times the payoff of an option struck at its root. So the floor adds a payoff
that is piecewise quadratic, whose value follows from options on the rate. The sum is then rescaled to a total of 1.
"""

from typing import NamedTuple

from qlext._validation.rates.rate import UnfixedRate


class FlooredFactor(NamedTuple):
    rate: UnfixedRate
    root: float  # the rate at which the factor is 0
    side: int  # on which it is negative
    root_option: float  # the option that is struck there, on that side

    def _rescaled(self, unfloored: float, added: float) -> float:
        size = abs(self.rate.adjustment)
        return (unfloored + size * added) / (1.0 + size * self.root_option)

    def _depth(self, strike: float) -> float:
        """Positive where the factor is negative."""
        return self.side * (strike - self.root)

    def digital(self, side: int, strike: float, unfloored: float) -> float:
        if self._depth(strike) >= 0.0:  # the rate can't end beyond this strike
            return float(side != self.side)
        return self._rescaled(unfloored, self.root_option if side == self.side else 0.0)

    def plain(self, side: int, strike: float, unfloored: float) -> float:
        rate, depth = self.rate, self._depth(strike)
        if depth >= 0.0:
            return 0.0 if side == self.side else side * (mean_rate(rate) - strike)
        if side != self.side:
            return self._rescaled(unfloored, 0.0)
        return self._rescaled(unfloored, 2.0 * rate.integral_beyond(side, self.root) - depth * self.root_option)


def floored_factor(rate: UnfixedRate) -> FlooredFactor | None:
    """None if the engine wasn't told to floor the factor, or it is nowhere negative."""
    if not (rate.floors_factor and rate.adjustment):
        return None
    root, side = rate.forward - 1.0 / rate.adjustment, -1 if rate.adjustment > 0.0 else 1
    root_option = rate.winged_option(side, root)
    return FlooredFactor(rate=rate, root=root, side=side, root_option=root_option) if root_option > 0.0 else None


def mean_rate(rate: UnfixedRate) -> float:
    """Under the payment date's measure, as the forward plus a call less a put that are struck there."""
    floor, mean = floored_factor(rate), rate.forward
    time_value = rate.option(1, rate.forward)
    for side in (1, -1):
        option = time_value + rate.gain_beyond(side, rate.forward)
        mean += side * (option if floor is None else floor.plain(side, rate.forward, option))
    return mean
