"""Timing and convexity adjustments: options on a rate that is paid at another date than its own.

Under the payment date's measure, the rate's density is its own times 1 + c (rate - forward). That c is called the
``adjustment`` here. For a swap rate it is the relative slope of a linear annuity mapping (Andersen and Piterbarg, 2010,
section 16.3.2), and options under it are replicated in the rate's own options (Hagan, 2003).
"""

from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._rules import legendre

# The integral over strikes. Many short panels cope with an interpolated smile's kinks. Chosen by experiment.
_PANELS, _ROUGH_PANELS = 64, 8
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


def tail_nodes(
    at_the_money: BlackInputs, side: float, strike: float, low: float, high: float, rough: bool
) -> tuple[Array, Array]:
    """Nodes and weights from the strike to the bound on the side that pays. No panel straddles the forward.

    The first and the last node are the two ends, and have no weight.
    """
    first, last = min(max(strike, low), high), high if side > 0.0 else low
    start, end = at_the_money.coordinate(first), at_the_money.coordinate(last)
    cut = min(max(0.0, min(start, end)), max(start, end))  # the forward, or else the end that is nearer to it
    panels = _ROUGH_PANELS if rough else _PANELS
    in_the_money = np.linspace(start, cut, panels // 2, endpoint=False)
    out_of_the_money = np.linspace(cut, end, panels + 1)
    edges = at_the_money.strike_at(np.append(in_the_money, out_of_the_money))
    half_widths = 0.5 * np.diff(edges)[:, None]
    nodes, weights = legendre(_POINTS_PER_PANEL)
    nodes, weights = edges[:-1, None] + half_widths * (1.0 + nodes), abs(half_widths) * weights
    return np.concatenate([[first], nodes.ravel(), [last]]), np.concatenate([[0.0], weights.ravel(), [0.0]])


def density_factor(rate: Numbers, forward: Numbers, adjustment: Numbers) -> Numbers:
    return 1.0 + adjustment * (rate - forward)


def unadjusted_amounts(
    side: Numbers, strike: Numbers, forward: Numbers, adjustment: Numbers, plain: Numbers, cash: Numbers
) -> tuple[Numbers, Numbers]:
    """How many of the rate's own plain options and digitals at the strike replicate these, apart from an integral."""
    factor = density_factor(strike, forward, adjustment)
    return factor * plain + side * adjustment * cash, factor * cash


class UnitValues(NamedTuple):
    """The undiscounted plain option and unit digital."""

    plain: Array
    digital: Array


def adjusted_digital(own: UnitValues, side: Numbers, strike: Array, forward: Array, adjustment: Numbers) -> Array:
    """From the rate's ``own`` values."""
    return side * adjustment * own.plain + density_factor(strike, forward, adjustment) * own.digital


def adjusted(own: UnitValues, side: Numbers, strike: Array, forward: Array, adjustment: Array) -> UnitValues:
    """The plain option still lacks 2c times the integral of those beyond its strike."""
    plain = density_factor(strike, forward, adjustment) * own.plain
    return UnitValues(plain, adjusted_digital(own, side, strike, forward, adjustment))


def cutoff_rate(forward: Array, adjustment: Array) -> Array:
    """Where the density's factor is 0. It is infinite without an adjustment."""
    return forward - 1.0 / adjustment


class Flooring:
    """Floors the density's factor at 0, and rescales it, for adjusted options on one ``side``.

    ``beyond`` is the rate's own option that pays beyond the cutoff.
    """

    def __init__(self, side: Numbers, forward: Array, adjustment: Array, beyond: Array) -> None:
        self._removed = abs(adjustment) * beyond  # the negative mass
        self._scale = 1.0 / (1.0 + self._removed)
        self._pays_beyond = side * adjustment < 0.0
        self._inward = np.sign(adjustment)
        self._cutoff = np.where(adjustment == 0.0, 0.0, cutoff_rate(forward, adjustment))

    def _room(self, strike: Array) -> Array:
        """How far the strike is inside the cutoff."""
        return self._inward * (strike - self._cutoff)

    def digital(self, strike: Array, digital: Array) -> Array:
        inside = self._scale * (digital + self._pays_beyond * self._removed)
        if (np.minimum(self._room(strike.min()), self._room(strike.max())) >= 0.0).all():
            return inside
        return np.where(self._room(strike) < 0.0, np.where(self._pays_beyond, 0.0, 1.0), inside)

    def plain(self, strike: Array, plain: Array, at_cutoff: Array) -> Array:
        """``at_cutoff`` is the adjusted plain option that is struck there."""
        room = self._room(strike)
        inside = self._scale * (plain + self._pays_beyond * (room * self._removed - at_cutoff))
        always_exercised = self._scale * at_cutoff - room
        return np.where(room < 0.0, np.where(self._pays_beyond, 0.0, always_exercised), inside)


def timing_adjustment(share: Numbers, accrual: Numbers, forward: Numbers) -> tuple[Numbers, Numbers]:
    """A deposit rate's c, and its slope in the forward. It is paid that ``share`` of its own period before the end."""
    in_arrears = accrual / (1.0 + accrual * forward)
    return share * in_arrears, -share * in_arrears * in_arrears


class SwapLoadings(NamedTuple):
    """What a swap's fixed leg contributes to its convexity adjustment, whenever its rate is paid.

    A date's loading on the Gaussian short rate is G = (1 - exp(-kappa t)) / kappa, for its time t from the fixing.
    """

    annuity: Array
    of_annuity: Array  # the sum of accrual x discount x G
    of_last_payment: Array  # its discount x G

    @classmethod
    def of(cls, accruals: Array, discounts: Array, loadings: Array) -> "SwapLoadings":
        """Each row of the tables is one swap's fixed leg, padded at the start."""
        flows = accruals * discounts
        return cls(flows.sum(axis=1), (flows * loadings).sum(axis=1), discounts[:, -1] * loadings[:, -1])


def convexity_adjustment(forward: Array, swaps: SwapLoadings, payment_loading: Array) -> tuple[Array, Array]:
    """A swap rate's c under the linear terminal swap rate model, and its slope in the forward."""
    rate_loading = swaps.of_last_payment + forward * swaps.of_annuity  # the swap rate's, times the annuity
    adjustment = (swaps.of_annuity - swaps.annuity * payment_loading) / rate_loading
    return adjustment, -adjustment * swaps.of_annuity / rate_loading
