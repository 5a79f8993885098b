"""Timing and convexity adjustments: options on a rate that is paid at another date than its own.

Under the payment date's measure, the rate's density is its own times 1 + c (rate - forward). That c is called the
``adjustment`` here. For a swap rate it is the relative slope of a linear annuity mapping (Andersen and Piterbarg, 2010,
section 16.3.2), and options under it are replicated in the rate's own options (Hagan, 2003).
"""

from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._rules import legendre
from qlext.formulas._skew import SmileOption

# The integral over strikes. Many short panels cope with an interpolated smile's kinks. Chosen by experiment.
_PANELS = 64
_POINTS_PER_PANEL = 4


class BlackInputs(NamedTuple):
    """What a Black or Bachelier formula needs besides the strike."""

    forward: Numbers
    std_dev: Numbers
    normal: bool
    shift: Numbers

    def coordinate(self, strike: Numbers) -> Numbers:
        """The asinh of the moneyness in deviations. Equal steps are dense near the forward, and sparse in the tails."""
        move = strike - self.forward
        if not self.normal:
            move = np.log1p(move / (self.forward + self.shift))
        return np.arcsinh(move / self.std_dev)

    def strike_at(self, coordinate: Numbers) -> Numbers:
        move = self.std_dev * np.sinh(coordinate)
        if not self.normal:
            move = (self.forward + self.shift) * np.expm1(move)
        return self.forward + move


def tail_nodes(at_the_money: BlackInputs, side: float, strike: float, low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights from the strike to the bound on the side that pays. No panel straddles the forward."""
    start = at_the_money.coordinate(min(max(strike, low), high))
    end = at_the_money.coordinate(high if side > 0.0 else low)
    cut = min(max(0.0, min(start, end)), max(start, end))  # the forward, or else the end that is nearer to it
    in_the_money = np.linspace(start, cut, _PANELS // 2, endpoint=False)
    out_of_the_money = np.linspace(cut, end, _PANELS + 1)
    edges = at_the_money.strike_at(np.append(in_the_money, out_of_the_money))
    half_widths = 0.5 * np.diff(edges)[:, None]
    nodes, weights = legendre(_POINTS_PER_PANEL)
    return (edges[:-1, None] + half_widths * (1.0 + nodes)).ravel(), (abs(half_widths) * weights).ravel()


def unadjusted_amounts(
    side: Numbers, strike: Numbers, forward: Numbers, adjustment: Numbers, plain: Numbers, cash: Numbers
) -> tuple[Numbers, Numbers]:
    """How many of the rate's own plain options and digitals at the strike replicate these, apart from `tail_value`."""
    density_factor = 1.0 + adjustment * (strike - forward)
    return density_factor * plain + side * adjustment * cash, density_factor * cash


def tail_value(
    *,
    side: Array,
    strike: Array,
    adjustment: Array,
    at_nodes: BlackInputs,
    nodes: Array,
    weights: Array,
    cut: Array,
    forward_move: Array,
) -> Array:
    """What the adjustment adds to a plain option through the options beyond its strike: 2c times their integral.

    The nodes were ``cut`` at a forward that has since made ``forward_move``. Out-of-the-money options are integrated,
    and the rest follows by parity.
    """
    outward = np.where(nodes > cut[:, None], 1.0, -1.0)
    forward = at_nodes.forward[:, None]
    shift = np.reshape(at_nodes.shift, (-1, 1))
    options = SmileOption(outward, nodes, forward, at_nodes.std_dev, normal=at_nodes.normal, shift=shift)
    in_the_money = np.maximum(side * (cut - strike), 0.0)  # how far the strikes run before the cut
    by_parity = in_the_money * (0.5 * in_the_money + side * forward_move)
    return 2.0 * side * adjustment * ((options.plain * weights).sum(axis=1) + by_parity)


def timing_adjustment(share: Numbers, accrual: Numbers, forward: Numbers) -> tuple[Numbers, Numbers]:
    """A deposit rate's c, and its slope in the forward. It is paid that ``share`` of its own period before the end."""
    in_arrears = accrual / (1.0 + accrual * forward)
    return share * in_arrears, -share * in_arrears * in_arrears


def convexity_adjustment(
    forward: Array, accruals: Array, discounts: Array, loadings: Array, payment_loading: Array
) -> tuple[Array, Array]:
    """A swap rate's c under the linear terminal swap rate model, and its slope in the forward.

    Each row of the tables is one swap's fixed leg, padded at the start. A date's loading on the Gaussian short rate is
    G = (1 - exp(-kappa t)) / kappa, for its time t from the fixing.
    """
    annuity = (accruals * discounts).sum(axis=1)
    annuity_loading = (accruals * discounts * loadings).sum(axis=1)
    rate_loading = discounts[:, -1] * loadings[:, -1] + forward * annuity_loading  # the swap rate's, times the annuity
    adjustment = (annuity_loading - annuity * payment_loading) / rate_loading
    return adjustment, -adjustment * annuity_loading / rate_loading
