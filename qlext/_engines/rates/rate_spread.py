"""Coupons made of options on a spread of two convexity-adjusted swap rates, as plain numbers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates, RateCoupons
from qlext._market.dates import iso
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._convexity import density_factor
from qlext.formulas._copula.rates import CopulaSpreads, RateMarginals, marginals
from qlext.formulas._rate_smiles import LastQuotes, WingedSmiles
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


class SampledSmiles(NamedTuple):
    """One rate of a spread, with an entry or a row for each observation that has yet to fix."""

    rates: AdjustedRates
    strikes: Array
    vols: Array
    at_the_money: Array  # the vol
    last_quotes: Sequence[LastQuotes]
    bounds: Array
    floors_mean: bool

    def deviations(self) -> Array:
        return self.rates.deviations(self.at_the_money)

    def _smiles(self, rates: AdjustedRates, vol_move: Numbers) -> WingedSmiles:
        slide = rates.forward - self.rates.forward
        smiles = WingedSmiles(rates.forward, rates.root_time, rates.normal, rates.shift, vol_move, slide)
        return smiles.with_wings(self.last_quotes)

    def marginals(self, forward_move: Numbers = 0.0, vol_move: Numbers = 0.0) -> RateMarginals:
        """Each smile moves with its forward."""
        rates = self.rates.moved(forward_move)
        smiles, strikes, vols = self._smiles(rates, vol_move), self.strikes, self.vols
        if any_of(smiles.slide):
            slide = np.reshape(smiles.slide, (-1, 1))
            strikes = strikes + slide
            if not rates.normal:
                most = 0.5 * (self.strikes + rates.shift[:, None])  # keeps each above the floor
                strikes = self.strikes + slide.clip(-most, most)
                vols = np.array(list(map(np.interp, strikes - slide, self.strikes, self.vols)))
        return marginals(strikes, vols, smiles, rates.adjustment, self.bounds, self.floors_mean)

    def beyond_upper_bound(self) -> Array:
        """About what each mean would gain if its integral didn't stop there."""
        squared = self._smiles(self.rates, 0.0).option(1.0, self.bounds[:, 1], self.vols[:, -1]).squared_payoff()
        has_density = density_factor(self.bounds[:, 1], self.rates.forward, self.rates.adjustment) > 0.0
        return self.rates.adjustment * has_density * squared


@dataclasses.dataclass(slots=True, kw_only=True)
class SpreadCoupons(RateCoupons):
    """An observation is one index's fixing, paid on one date. Several options may share it."""

    forward: Array  # of each option's spread
    observation: Array  # each option's, or FIXED
    legs: Sequence[SampledSmiles]  # the two rates, or neither once all has fixed
    gearings: Array  # a row for each observation
    has_default_bounds: bool
    correlation: Array  # an entry for each, and under shocks a row for each scenario

    def _marginals(self, forward_move: Numbers = 0.0, vol_move: Numbers = 0.0) -> list[RateMarginals]:
        return [leg.marginals(forward_move, vol_move) for leg in self.legs]

    def _expected(self, pair: list[RateMarginals], correlation: Array, plain: Array, cash: Array) -> Array:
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

    def _paid(self, pair: list[RateMarginals], correlation: Array | None = None) -> Array:
        correlation = self.correlation if correlation is None else correlation
        options = self.options
        if len(options.upper_bounds):  # all are digitals, whose quadrature could leave a narrow range just below 0
            digitals = self._expected(pair, correlation, options.plain, np.ones_like(options.cash))
            return options.cash * options.with_ordered_ranges(digitals, np.inf)
        return self._expected(pair, correlation, options.plain, options.cash)

    def _report_repairs(self, pair: list[RateMarginals]) -> None:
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
        unmoved = self._marginals()
        value = self._paid(unmoved)
        risk = {"value": value} | {name: np.zeros(len(value)) for name in _GREEKS}
        if not self.legs:
            return risk

        def with_one_moved(leg: int, forward_move: Numbers = 0.0, vol_move: Numbers = 0.0) -> Array:
            pair = unmoved.copy()
            pair[leg] = self.legs[leg].marginals(forward_move, vol_move)
            return self._paid(pair)

        room = np.maximum(1.0 - abs(self.correlation), _LEAST_ROOM)
        step = _FORWARD_STEP * np.sqrt(room) * np.minimum(self.legs[0].deviations(), self.legs[1].deviations())
        step = np.maximum(step, _LEAST_FORWARD_STEP)
        for leg in (0, 1):
            vol_step = np.maximum(_VOL_STEP * self.legs[leg].at_the_money, _LEAST_VOL_STEP)
            across_forwards = with_one_moved(leg, forward_move=step) - with_one_moved(leg, forward_move=-step)
            across_vols = with_one_moved(leg, vol_move=vol_step) - with_one_moved(leg, vol_move=-vol_step)
            risk[f"delta{leg + 1}"] = self._per(2.0 * step, across_forwards)
            risk[f"vega{leg + 1}"] = self._per(2.0 * vol_step, across_vols)
        risk["delta"] = risk["delta1"] + risk["delta2"]
        risk["vega"] = risk["vega1"] + risk["vega2"]

        gamma_step = _GAMMA_STEPS * step
        up = self._paid(self._marginals(forward_move=gamma_step))
        down = self._paid(self._marginals(forward_move=-gamma_step))
        risk["gamma"] = self._per(gamma_step**2, up + down - 2.0 * value)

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
