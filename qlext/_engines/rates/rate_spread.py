"""Coupons made of options on a spread of two convexity-adjusted swap rates, as plain numbers."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from qlext._engines.rates.coupons import RateCoupons
from qlext._engines.rates.sampled_smiles import SampledSmiles
from qlext._market.dates import iso
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._copula.rates import CopulaSpreads, RateMarginals
from qlext.formulas._skew import SmileOption

FIXED = -1  # in place of an observation's number
_MATERIAL_REPAIR = 1e-4  # a repair matters if it moves an option by this much of the forward, or of its deviation
_MATERIAL_FLOORING = 1e-3  # flooring the density's factor matters if it moves the mean by this much of the deviation
_GREEKS = "delta", "gamma", "vega", "delta1", "delta2", "vega1", "vega2", "correlation_sensitivity"

# The Greeks are central differences, wide enough to see past the grid of strikes. The steps were chosen by experiment.
_FORWARD_STEP = 0.05  # of the smaller deviation, times the root of the room that the correlation has left
_GAMMA_STEPS = 4.0  # in forward steps
_VOL_STEP = 0.01  # of the at-the-money vol
_CORRELATION_STEP = 0.02  # of the room, which is 1 - |correlation|
_LEAST_ROOM = 0.01
_LEAST_FORWARD_STEP, _LEAST_VOL_STEP = 1e-6, 1e-9  # for a rate without vol


@dataclasses.dataclass(slots=True, kw_only=True)
class SpreadCoupons(RateCoupons):
    """An observation is one index's fixing, paid on one date. Several options may share it."""

    forward: Array  # of each option's spread
    observation: Array  # each option's, or FIXED
    legs: Sequence[SampledSmiles]  # the two rates, or neither once all has fixed
    gearings: Array  # a row for each observation
    has_default_bounds: bool
    correlation: Array  # an entry for each, and under shocks a row for each scenario

    def _marginals(self, vol_move: Numbers = 0.0) -> list[RateMarginals]:
        return [leg.marginals(vol_move)[0] for leg in self.legs]

    def _expected(self, pair: Sequence[RateMarginals], correlation: Array, plain: Array, cash: Array) -> Array:
        """The payment of so many plain options and digitals at each option's strike."""
        options = self.options
        forward = options.snapped_to_strike(self.forward)
        as_if_fixed = SmileOption(options.side, options.strike, forward, 0.0, normal=True, inclusive=options.inclusive)
        paid = as_if_fixed.value(plain, cash)
        if not pair:
            return paid
        spreads, is_unfixed = CopulaSpreads(pair[0], pair[1], self.gearings, correlation), self.observation != FIXED
        paid[is_unfixed] = 0.0
        if len(own := np.flatnonzero(is_unfixed & (cash != 0.0))):
            paid[own] = cash[own] * spreads.digitals(self.observation[own], options.side[own], options.strike[own])
        for i in np.flatnonzero(is_unfixed & (plain != 0.0)).tolist():
            paid[i] += plain[i] * spreads.plain(self.observation.item(i), options.side.item(i), options.strike.item(i))
        return paid

    def _paid(self, pair: Sequence[RateMarginals], correlation: Array | None = None) -> Array:
        correlation = self.correlation if correlation is None else correlation
        options = self.options
        if len(options.upper_bounds):  # all are digitals, whose quadrature could leave a narrow range just below 0
            digitals = self._expected(pair, correlation, options.plain, np.ones_like(options.cash))
            return options.cash * options.with_ordered_ranges(digitals, np.inf)
        return self._expected(pair, correlation, options.plain, options.cash)

    def _report_repairs(self, pair: Sequence[RateMarginals]) -> None:
        fixing_of = dict(zip(self.observation.tolist(), self.options.fixing.tolist(), strict=True))
        findings = []
        for number, (leg, marginal) in enumerate(zip(self.legs, pair, strict=True), 1):
            material = _MATERIAL_REPAIR * np.maximum(abs(leg.rates.forward), leg.deviations())
            for observation in np.flatnonzero(marginal.repair > material).tolist():
                findings.append(
                    f"the repair of swap rate {number} on {iso(fixing_of[observation])} moves an option by "
                    f"{marginal.repair[observation]:.2g}"
                )
            for observation in np.flatnonzero(abs(marginal.flooring) > _MATERIAL_FLOORING * leg.deviations()).tolist():
                findings.append(
                    f"the adjustment's factor gives swap rate {number} a negative density on "
                    f"{iso(fixing_of[observation])}, which moves its mean by {-marginal.flooring[observation]:.2g}"
                )
        if findings:
            self._report(findings, "accept the repair")

    def paid_in_scenario(self, scenario: int) -> Array:
        pair = self._marginals(vol_move=np.ravel(self.vol_shift)[scenario])
        if self.policy != "clip" and self._reports_in(scenario):
            self._report_repairs(pair)
        paid = self._paid(pair, np.atleast_2d(self.correlation)[scenario])
        if scenario == 0 and self.legs and self.has_default_bounds and any_of(self.options.plain):
            self._check_bounds(self._beyond_bounds(), paid)
        return paid

    def _beyond_bounds(self) -> Array:
        """A plain option misses what each rate's mean does, if it pays when that rate is high."""
        missed = np.zeros(len(self.observation))
        for leg, gearing in zip(self.legs, self.gearings.T, strict=True):
            exposure = np.maximum(self.options.side * gearing[self.observation], 0.0)
            missed += exposure * leg.beyond_upper_bound()[self.observation]
        return np.where(self.observation == FIXED, 0.0, self.options.plain * missed)

    def _per(self, step: Array, change: Array) -> Array:
        """Each option's ``change`` over its observation's ``step``."""
        return np.where(self.observation == FIXED, 0.0, change / step[self.observation])

    def _risk_by_option(self) -> dict[str, Array]:
        if not self.legs:
            value = self._paid([])
            return {"value": value} | {name: np.zeros(len(value)) for name in _GREEKS}

        room = np.maximum(1.0 - abs(self.correlation), _LEAST_ROOM)
        step = _FORWARD_STEP * np.sqrt(room) * np.minimum(self.legs[0].deviations(), self.legs[1].deviations())
        step = np.maximum(step, _LEAST_FORWARD_STEP)
        gamma_step = _GAMMA_STEPS * step
        by_leg = (leg.marginals(forward_moves=(step, -step, gamma_step, -gamma_step)) for leg in self.legs)
        unmoved, up, down, far_up, far_down = zip(*by_leg, strict=True)

        def with_one_moved(leg: int, moved: RateMarginals) -> Array:
            return self._paid((moved, unmoved[1]) if leg == 0 else (unmoved[0], moved))

        risk = {"value": self._paid(unmoved)}
        for leg, smiles in enumerate(self.legs):
            vol_step = np.maximum(_VOL_STEP * smiles.at_the_money, _LEAST_VOL_STEP)
            higher_vol, lower_vol = (with_one_moved(leg, smiles.marginals(move)[0]) for move in (vol_step, -vol_step))
            across_forwards = with_one_moved(leg, up[leg]) - with_one_moved(leg, down[leg])
            risk[f"delta{leg + 1}"] = self._per(2.0 * step, across_forwards)
            risk[f"vega{leg + 1}"] = self._per(2.0 * vol_step, higher_vol - lower_vol)
        risk["delta"] = risk["delta1"] + risk["delta2"]
        risk["vega"] = risk["vega1"] + risk["vega2"]
        risk["gamma"] = self._per(gamma_step**2, self._paid(far_up) + self._paid(far_down) - 2.0 * risk["value"])

        high = (self.correlation + _CORRELATION_STEP * room).clip(-1.0, 1.0)
        low = (self.correlation - _CORRELATION_STEP * room).clip(-1.0, 1.0)
        risk["correlation_sensitivity"] = self._per(high - low, self._paid(unmoved, high) - self._paid(unmoved, low))
        return risk

    def readings(self) -> dict[str, Array]:
        count = len(self.forward)
        with np.errstate(all="ignore"):
            pair = self._marginals()
            chance = self._expected(pair, self.correlation, plain=np.zeros(count), cash=np.ones(count))
            return {"paid": self._paid(pair), "probability": chance, "forward": self.forward}
