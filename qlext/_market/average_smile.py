"""The smile of an average of fixings, from the surfaces of the contracts that it observes."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from qlext._errors import PricingError
from qlext._market.distribution import Marginals
from qlext._market.strips import vols_and_root_times
from qlext.formulas._arrays import Array
from qlext.formulas._copula.average import Lattice, relative_covariances
from qlext.formulas._copula.sampling import SampledSmile

# A surface is read out to the last of these scores, beyond which one that inverts a model's prices gives only noise.
# Each step takes its deviation from the one before, so that none overshoots in a thin wing.
_SCORES = (2.0, 3.5, 4.5, 4.8)
_FURTHEST = 16.0  # in deviations at the forward
_SECANT = 0.25  # in the same; the slope at a smile's end is taken over this
_NO_BOUND = 1e-100  # a lowest strike below this is none
_OUTWARD = np.array([[-1.0], [1.0]])


@dataclasses.dataclass(frozen=True)
class ContractStrip:
    """One contract on each day up to its last fixing, in a market that may have been moved.

    Its methods' tables have a column for each day. A pair of ends is the low row and the high, in log-moneyness.
    """

    source: Marginals
    days: Array
    counts: Array  # of its fixings
    forwards: Array
    std_devs: Array  # at those forwards
    vol_shifts: Array
    years: float = 0.0  # added to each time to expiry

    @functools.cached_property
    def quoted(self) -> tuple[float, float]:
        """The range of strikes that the surface declares."""
        handle = self.source.asset.surface.handle
        return max(handle.minStrike(), _NO_BOUND), min(handle.maxStrike(), 1.0 / _NO_BOUND)

    def _variances(self, log_moneyness: Array) -> Array:
        low, high = self.quoted
        strikes = np.minimum(np.maximum(self.forwards * np.exp(log_moneyness), low), high)
        vols, root_times = vols_and_root_times(self.source.asset, self.days, strikes)
        variances = (np.maximum(vols + self.vol_shifts, 0.0) * root_times) ** 2
        for column in np.flatnonzero(root_times).tolist() if self.years else ():
            per_year = self.source.variance_per_year(self.days.item(column), strikes[:, column].tolist())
            variances[:, column] = np.maximum(variances[:, column] + self.years * per_year, 0.0)
        return variances

    def _readable(self) -> Array:
        """The ends of the strikes at which the surface does give a vol, where that is fewer than it declares."""
        ends = np.zeros((2, len(self.days)))
        for column in np.flatnonzero(self.std_devs).tolist():
            forward = self.forwards.item(column)
            sampled = self.source.smile(self.days.item(column), forward).log_strike
            ends[:, column] = sampled[[0, -1]] - math.log(forward) - 1e-12 * _OUTWARD[:, 0]
        return ends

    def ends(self, careful: bool) -> Array:
        """Where the options become worthless, or the quotes end. Both move continuously with the market."""
        low, high = self._readable() if careful else np.log(np.array(self.quoted)[:, None] / self.forwards)
        furthest = self.std_devs * (_FURTHEST + 0.5 * self.std_devs)
        lowest, highest = np.minimum(np.maximum(_OUTWARD * furthest, low), high)

        def at(score: float, std_devs: Array) -> Array:
            return np.minimum(np.maximum(_OUTWARD * std_devs * (score + 0.5 * std_devs), lowest), highest)

        ends = at(_SCORES[0], self.std_devs)
        std_devs = np.sqrt(self._variances(ends))
        for score in _SCORES[1:-1]:
            before, ends = ends, at(score, std_devs)
            if (ends != before).any():
                std_devs = np.sqrt(self._variances(ends))
        return at(_SCORES[-1], std_devs)

    def extended_variances(self, log_moneyness: Array, ends: Array) -> Array:
        """Beyond its ends, a variance goes on at the same slope, so as to make no kink. A falling one levels off."""
        secant = np.minimum(_SECANT * self.std_devs, ends[1] - ends[0])
        inside = np.minimum(np.maximum(log_moneyness[:, None], ends[0]), ends[1])
        read = self._variances(np.concatenate([ends, ends - _OUTWARD * secant, inside]))
        at_ends, variances = read[:2], read[4:]
        slopes = (at_ends - read[2:4]) / np.maximum(secant, 1e-300)
        beyond = log_moneyness[:, None] - inside
        gain = np.where(beyond > 0.0, slopes[1], -slopes[0]) * beyond
        return np.where(gain < 0.0, variances / (1.0 - gain / variances), variances + gain)


def _smile(strips: Sequence[ContractStrip], correlation: Array, fineness: float, careful: bool) -> SampledSmile:
    amounts = [strip.counts * strip.forwards for strip in strips]
    total, last = sum(own.sum() for own in amounts), strips[-1]
    forward = total / sum(strip.counts.sum() for strip in strips)
    risks = np.concatenate([own * strip.std_devs for own, strip in zip(amounts, strips, strict=True)])
    if not risks.any():
        return SampledSmile.certain(forward)

    # The fixings' smiles end at different places, and the average's ends at their mean.
    ends = [strip.ends(careful) for strip in strips]
    std_dev = risks.sum() / total
    low, high = (np.concatenate(ends, axis=1) @ risks / risks.sum()).tolist()
    high = max(high, low + 1e-3 * std_dev)
    lowest_quote = last.quoted[0] if last.quoted[0] > _NO_BOUND else 1.0
    lattice = Lattice.spanning(low, high, math.log(lowest_quote / last.forwards[-1]), std_dev / fineness)

    shares = np.zeros((len(strips), len(last.days)))
    variances = np.zeros((*shares.shape, len(lattice.nodes)))
    for row, strip in enumerate(strips):
        shares[row, : len(strip.days)] = amounts[row] / total
        variances[row, : len(strip.days)] = strip.extended_variances(lattice.nodes, ends[row]).T
    relative_variance = relative_covariances(shares, variances, correlation).sum(axis=(0, 1))
    return lattice.smile(np.log1p(relative_variance), low, high, math.log(forward))


def average_smile(strips: Sequence[ContractStrip], correlation: Array, fineness: float = 1.0) -> SampledSmile:
    """``strips`` are a leg's contracts in order, and ``correlation`` is theirs. The caller silences numpy."""
    try:
        return _smile(strips, correlation, fineness, careful=False)
    except PricingError:
        return _smile(strips, correlation, fineness, careful=True)
