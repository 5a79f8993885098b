"""Options on a spread of two convexity-adjusted swap rates, as plain numbers. Callers silence numpy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.sampled_smiles import SampledSmiles
from qlext._instruments.rate_terms import FixingOptions
from qlext._market.dates import iso
from qlext.formulas._arrays import Array
from qlext.formulas._copula.rates import CopulaSpreads, RateMarginals

_MATERIAL_REPAIR = 1e-4  # a repair matters if it moves an option by this much of the forward, or of its deviation
_MATERIAL_FLOORING = 1e-3  # flooring the density's factor matters if it moves the mean by this much of the deviation

# The Greeks are central differences, wide enough to see past the grid of strikes. The steps were chosen by experiment.
_FORWARD_STEP = 0.05  # of the smaller deviation, times the root of the room that the correlation has left
_GAMMA_STEPS = 4.0  # in forward steps
_VOL_STEP = 0.01  # of the at-the-money vol
_CORRELATION_STEP = 0.02  # of the room, which is 1 - |correlation|
_LEAST_ROOM = 0.01
_LEAST_FORWARD_STEP, _LEAST_VOL_STEP = 1e-6, 1e-9  # for a rate without vol


class SpreadOptions(NamedTuple):
    """Those on some observations that have yet to fix. An observation is one index's fixing, paid on one date."""

    options: FixingOptions
    observation: Array  # each option's
    legs: Sequence[SampledSmiles]  # the two rates
    gearings: Array  # a row for each observation
    correlation: Array  # an entry for each

    def marginals(self, vol_move: float = 0.0) -> list[RateMarginals]:
        return [leg.marginals(vol_move)[0] for leg in self.legs]

    def chances(self, pair: Sequence[RateMarginals]) -> Array:
        """Of each option's exercise."""
        spreads = CopulaSpreads(pair[0], pair[1], self.gearings, self.correlation)
        return spreads.digitals(self.observation, self.options.side, self.options.strike)

    def paid(self, pair: Sequence[RateMarginals]) -> Array:
        """Each option's expected payment, per unit accrued."""
        options, paid = self.options, np.zeros(len(self.observation))
        if options.cash.any():  # the quadrature could leave a narrow range just below 0
            paid += options.cash * options.with_ordered_ranges(self.chances(pair), np.inf)
        spreads = CopulaSpreads(pair[0], pair[1], self.gearings, self.correlation)
        for i in np.flatnonzero(options.plain).tolist():
            paid[i] += options.plain[i] * spreads.plain(self.observation[i], options.side[i], options.strike[i])
        return paid

    def findings(self, pair: Sequence[RateMarginals]) -> list[str]:
        """The repairs that matter."""
        fixing = np.zeros(len(self.gearings), int)
        fixing[self.observation] = self.options.fixing
        findings = []
        for number, (leg, marginal) in enumerate(zip(self.legs, pair, strict=True), 1):
            material = _MATERIAL_REPAIR * np.maximum(abs(leg.rates.forward), leg.deviations())
            for observation in np.flatnonzero(marginal.repair > material).tolist():
                findings.append(
                    f"the repair of swap rate {number} on {iso(fixing.item(observation))} moves an option by "
                    f"{marginal.repair[observation]:.2g}"
                )
            for observation in np.flatnonzero(abs(marginal.flooring) > _MATERIAL_FLOORING * leg.deviations()).tolist():
                findings.append(
                    f"the adjustment's factor gives swap rate {number} a negative density on "
                    f"{iso(fixing.item(observation))}, which moves its mean by {-marginal.flooring[observation]:.2g}"
                )
        return findings

    def beyond_bounds(self) -> Array:
        """A plain option misses what each rate's mean does, if it pays when that rate is high."""
        missed = np.zeros(len(self.observation))
        for leg, gearing in zip(self.legs, self.gearings.T, strict=True):
            exposure = np.maximum(self.options.side * gearing[self.observation], 0.0)
            missed += exposure * leg.beyond_upper_bound()[self.observation]
        return self.options.plain * missed

    def risk(self) -> dict[str, Array]:
        """`paid` and its Greeks, by the names of their columns."""
        room = np.maximum(1.0 - abs(self.correlation), _LEAST_ROOM)
        step = _FORWARD_STEP * np.sqrt(room) * np.minimum(self.legs[0].deviations(), self.legs[1].deviations())
        step = np.maximum(step, _LEAST_FORWARD_STEP)
        gamma_step = _GAMMA_STEPS * step
        by_leg = (leg.marginals(forward_moves=(step, -step, gamma_step, -gamma_step)) for leg in self.legs)
        unmoved, up, down, far_up, far_down = zip(*by_leg, strict=True)

        def with_one_moved(leg: int, moved: RateMarginals) -> Array:
            return self.paid((moved, unmoved[1]) if leg == 0 else (unmoved[0], moved))

        risk = {"value": self.paid(unmoved)}
        for leg, smiles in enumerate(self.legs):
            vol_step = np.maximum(_VOL_STEP * smiles.at_the_money, _LEAST_VOL_STEP)
            higher_vol, lower_vol = (with_one_moved(leg, smiles.marginals(move)[0]) for move in (vol_step, -vol_step))
            across_forwards = with_one_moved(leg, up[leg]) - with_one_moved(leg, down[leg])
            risk[f"delta{leg + 1}"] = across_forwards / (2.0 * step[self.observation])
            risk[f"vega{leg + 1}"] = (higher_vol - lower_vol) / (2.0 * vol_step[self.observation])
        risk["delta"] = risk["delta1"] + risk["delta2"]
        risk["vega"] = risk["vega1"] + risk["vega2"]
        second_difference = self.paid(far_up) + self.paid(far_down) - 2.0 * risk["value"]
        risk["gamma"] = second_difference / gamma_step[self.observation] ** 2

        high = (self.correlation + _CORRELATION_STEP * room).clip(-1.0, 1.0)
        low = (self.correlation - _CORRELATION_STEP * room).clip(-1.0, 1.0)
        at_high, at_low = (self._replace(correlation=moved).paid(unmoved) for moved in (high, low))
        risk["correlation_sensitivity"] = (at_high - at_low) / (high - low)[self.observation]
        return risk
