"""One rate of a spread on its whole smiles, and its distributions in today's market or one near it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates
from qlext.formulas._arrays import Array, Numbers, some_of
from qlext.formulas._convexity import density_factor
from qlext.formulas._copula.rates import OwnDistributions, RateMarginals, marginals, own_distributions
from qlext.formulas._rate_smiles import LastQuotes, WingedSmiles


class SampledSmiles(NamedTuple):
    """One rate of a spread, with an entry or a row for each observation that has yet to fix."""

    rates: AdjustedRates
    strikes: Array
    vols: Array
    at_the_money: Array  # the vol
    last_quotes: Sequence[LastQuotes]
    bounds: Array
    floors_mean: bool

    def of(self, rows: slice) -> "SampledSmiles":
        """Some of the observations."""
        last_quotes = [some_of(last, rows) for last in self.last_quotes]
        return some_of(self, rows)._replace(rates=some_of(self.rates, rows), last_quotes=last_quotes)

    def deviations(self) -> Array:
        return self.rates.deviations(self.at_the_money)

    def _smiles(self, rates: AdjustedRates, vol_move: Numbers) -> WingedSmiles:
        slide = rates.forward - self.rates.forward
        smiles = WingedSmiles(rates.forward, rates.root_time, rates.normal, rates.shift, vol_move, slide)
        return smiles.with_wings(self.last_quotes)

    def _after(self, own: OwnDistributions, rates: AdjustedRates, vol_move: Numbers) -> OwnDistributions:
        """With each smile moved along with its forward. A lognormal rate's strikes stay above its floor."""
        slide = rates.forward - self.rates.forward
        if rates.normal:
            return own.slid(slide)
        most = 0.5 * (self.strikes + rates.shift[:, None])
        strikes = self.strikes + slide[:, None].clip(-most, most)
        vols = np.array(list(map(np.interp, strikes - slide[:, None], self.strikes, self.vols)))
        return own_distributions(strikes, vols, self._smiles(rates, vol_move))

    def marginals(self, vol_move: Numbers = 0.0, forward_moves: Sequence[Array] = ()) -> list[RateMarginals]:
        """At today's forwards, and then after each of those moves."""
        own = own_distributions(self.strikes, self.vols, self._smiles(self.rates, vol_move))
        found = [marginals(own, self.rates.adjustment, self.bounds, self.floors_mean)]
        for rates in map(self.rates.moved, forward_moves):
            found.append(marginals(self._after(own, rates, vol_move), rates.adjustment, self.bounds, self.floors_mean))
        return found

    def beyond_upper_bound(self) -> Array:
        """About what each mean would gain if its integral didn't stop there."""
        squared = self._smiles(self.rates, 0.0).option(1.0, self.bounds[:, 1], self.vols[:, -1]).squared_payoff()
        has_density = density_factor(self.bounds[:, 1], self.rates.forward, self.rates.adjustment) > 0.0
        return self.rates.adjustment * has_density * squared
