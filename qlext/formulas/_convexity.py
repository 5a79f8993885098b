"""Options on a rate that is paid at another date than its own.

Under the payment date's measure, the rate's density is its own times 1 + tilt * (rate - forward).
"""

from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._rules import legendre
from qlext.formulas._skew import SmileOption

_PANELS, _POINTS = 64, 4


class BlackInputs(NamedTuple):
    """Rates by a coordinate in which equal steps are dense near the forward, and sparse in the tails."""

    forward: Numbers
    std_dev: Numbers
    normal: bool
    shift: Numbers

    def place(self, rate: Numbers) -> Numbers:
        move = rate - self.forward
        return np.arcsinh((move if self.normal else np.log1p(move / (self.forward + self.shift))) / self.std_dev)

    def rate(self, place: Numbers) -> Numbers:
        move = self.std_dev * np.sinh(place)
        return self.forward + (move if self.normal else (self.forward + self.shift) * np.expm1(move))


def tail_nodes(scale: BlackInputs, side: float, strike: float, low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights from the strike outward to a bound, cut at the forward."""
    start, end = (scale.place(rate) for rate in (min(max(strike, low), high), high if side > 0.0 else low))
    middle = min(max(0.0, min(start, end)), max(start, end))
    places = np.append(np.linspace(start, middle, _PANELS // 2, endpoint=False), np.linspace(middle, end, _PANELS + 1))
    edges, (nodes, weights) = scale.rate(places), legendre(_POINTS)
    halves = 0.5 * np.diff(edges)[:, None]
    return (edges[:-1, None] + halves * (1.0 + nodes)).ravel(), (abs(halves) * weights).ravel()


def unadjusted_amounts(
    side: Numbers, strike: Numbers, forward: Numbers, adjustment: Numbers, plain: Numbers, cash: Numbers
) -> tuple[Numbers, Numbers]:
    """The untilted plain options and digitals at the strike that these come to, apart from `tail_value`."""
    at_strike = 1.0 + adjustment * (strike - forward)
    return at_strike * plain + side * adjustment * cash, at_strike * cash


def tail_value(
    side: Array,
    strike: Array,
    adjustment: Array,
    scale: BlackInputs,
    nodes: Array,
    weights: Array,
    centre: Array,
    move: Array,
) -> Array:
    """What a tilted plain option gains from those beyond its strike. ``scale`` has the deviations at the nodes.

    The nodes are cut at ``centre``, from which the forward is ``move`` away.
    Out-of-the-money options are integrated, and the rest follows by parity.
    """
    forward, shift = scale.forward[:, None], np.reshape(scale.shift, (-1, 1))
    outward = np.where(nodes > centre[:, None], 1.0, -1.0)
    options = SmileOption(outward, nodes, forward, scale.std_dev, normal=scale.normal, shift=shift)
    inside = np.maximum(side * (centre - strike), 0.0)  # how far the range runs before the cut
    parity = inside * (0.5 * inside + side * move)
    return 2.0 * side * adjustment * ((options.plain * weights).sum(axis=1) + parity)


def timing_adjustment(share: Numbers, accrual: Numbers, forward: Numbers) -> tuple[Numbers, Numbers]:
    """The tilt and its slope in the forward, for a payment that ``share`` of the rate's own period before its end."""
    per_rate = accrual / (1.0 + accrual * forward)
    return share * per_rate, -share * per_rate * per_rate


def convexity_adjustment(
    forward: Array, accruals: Array, discounts: Array, decays: Array, at_payment: Array
) -> tuple[Array, Array]:
    """The same under the linear terminal swap rate model.

    Each row of the tables is one swap's fixed leg, padded at the start. ``decays`` and ``at_payment`` are
    G = (1 - exp(-kappa t)) / kappa, for the time from the fixing.
    """
    annuity, weighted = (accruals * discounts).sum(axis=1), (accruals * discounts * decays).sum(axis=1)
    divisor = discounts[:, -1] * decays[:, -1] + forward * weighted
    adjustment = (weighted - annuity * at_payment) / divisor
    return adjustment, -adjustment * weighted / divisor
