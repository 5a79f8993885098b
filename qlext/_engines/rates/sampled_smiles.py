"""One rate of a spread on its whole smiles, and its distributions in today's market or one near it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates
from qlext.formulas._arrays import Array, Numbers, blocks, on_threads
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

    def deviations(self) -> Array:
        return self.rates.deviations(self.at_the_money)

    def _smiles(self, rates: AdjustedRates, vol_move: Numbers) -> WingedSmiles:
        slide = rates.forward - self.rates.forward
        smiles = WingedSmiles(rates.forward, rates.root_time, rates.normal, rates.shift, vol_move, slide)
        return smiles.with_wings(self.last_quotes)

    def _lognormal_after(self, smiles: WingedSmiles, rows: slice) -> OwnDistributions:
        """The strikes slide with the forward, but each stays above the floor."""
        quoted_strikes, slide = self.strikes[rows], smiles.slide[:, None]
        most = 0.5 * (quoted_strikes + smiles.shift[:, None])
        strikes = quoted_strikes + slide.clip(-most, most)
        vols = np.array(list(map(np.interp, strikes - slide, quoted_strikes, self.vols[rows])))
        return own_distributions(strikes, vols, smiles)

    def marginals(self, vol_move: Numbers = 0.0, forward_moves: Sequence[Array] = ()) -> list[RateMarginals]:
        """At today's forwards, and then after each of those moves. Each smile moves with its forward."""
        smiles, moved_rates = self._smiles(self.rates, vol_move), list(map(self.rates.moved, forward_moves))
        moved_smiles = [] if self.rates.normal else [self._smiles(rates, vol_move) for rates in moved_rates]

        def in_block(rows: slice) -> list[RateMarginals]:
            with np.errstate(all="ignore"):
                own = own_distributions(self.strikes[rows], self.vols[rows], smiles.of(rows))
                if self.rates.normal:
                    moved = [own.slid((rates.forward - self.rates.forward)[rows]) for rates in moved_rates]
                else:
                    moved = [self._lognormal_after(found.of(rows), rows) for found in moved_smiles]
                return [
                    marginals(found, rates.adjustment[rows], self.bounds[rows], self.floors_mean)
                    for found, rates in zip([own, *moved], [self.rates, *moved_rates], strict=True)
                ]

        by_market = zip(*on_threads(in_block, blocks(len(self.strikes))), strict=True)
        return [RateMarginals(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_market]

    def beyond_upper_bound(self) -> Array:
        """About what each mean would gain if its integral didn't stop there."""
        squared = self._smiles(self.rates, 0.0).option(1.0, self.bounds[:, 1], self.vols[:, -1]).squared_payoff()
        has_density = density_factor(self.bounds[:, 1], self.rates.forward, self.rates.adjustment) > 0.0
        return self.rates.adjustment * has_density * squared
