"""Options on single rates, and the readings of each rate's smile that fix its distribution, as plain numbers.

Callers silence numpy.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates
from qlext._engines.rates.grids import GridDigitals, SmileGrids, monotone_on_grids
from qlext._instruments.rate_terms import FixingOptions
from qlext._market.smile import SmilePoint
from qlext.formulas._arrays import Array, Numbers, any_of, blocks
from qlext.formulas._convexity import Flooring, UnitValues, adjusted, cutoff_rate, density_factor, unadjusted_amounts
from qlext.formulas._rate_smiles import LastQuotes, WingedSmiles
from qlext.formulas._skew import SmileOption

FORWARD_STEP = 1e-4  # delta and gamma are those of a basis point either way


class Move(NamedTuple):
    """Small changes in the market, the same for every rate."""

    forward: float = 0.0  # 0, or `FORWARD_STEP` either way
    vol: float = 0.0
    slope: float = 0.0  # of each smile, turned about its option's strike


NO_MOVE = Move()


class SmileSamples(NamedTuple):
    """Vols at strikes. The last axis is for some of the options."""

    options: Array  # which those are
    strikes: Array
    vols: Array


class Tails(NamedTuple):
    """A quadrature from each start to the bound on the side that pays. Its end nodes are those two, without weight."""

    nodes: SmileSamples
    weights: Array
    start: Array
    start_slope: Array  # of the smile


class PricedOptions(NamedTuple):
    """The options in one market."""

    move: Move
    rates: AdjustedRates
    smiles: WingedSmiles
    unadjusted: SmileOption  # under each rate's own measure
    values: UnitValues  # under the payment date's, on the smile and the density's factor as they are


@dataclasses.dataclass(slots=True)
class RateOptions:
    """The rates and the points of their smiles have an entry for each option."""

    options: FixingOptions
    rates: AdjustedRates
    point: SmilePoint
    slid_points: dict[float, SmilePoint] | None  # by the forwards' move, for Greeks, if the smiles move with them
    clips: bool
    has_default_bounds: bool
    last_quotes: Sequence[LastQuotes] = ()
    tails: Tails | None = None  # from the strike, for plain options with an adjustment
    cutoffs: SmileSamples | None = None  # at the rate where the density's factor is 0
    cutoff_tails: Tails | None = None
    grids: SmileGrids | None = None  # under "clip", for digitals

    def is_as_quoted(self) -> bool:
        """Whether each option is simply the formula's, at its strike's vol."""
        return self.slid_points is None and self.grids is None and not any_of(self.rates.adjustment)

    def _rates(self, move: Move) -> AdjustedRates:
        return self.rates.moved(move.forward) if move.forward else self.rates

    def _point(self, move: Move) -> SmilePoint:
        return self.slid_points[move.forward] if self.slid_points and move.forward else self.point

    def deviations(self, move: Move) -> Array:
        return self._rates(move).deviations(np.maximum(self._point(move).vol + move.vol, 0.0))

    def _smiles(self, rates: AdjustedRates, move: Move) -> WingedSmiles:
        forward = self.options.snapped_to_strike(rates.forward)
        slide = move.forward if self.slid_points else 0.0
        return WingedSmiles(forward, rates.root_time, rates.normal, rates.shift, move.vol, slide).with_wings(
            self.last_quotes
        )

    def _at_strikes(self, smiles: WingedSmiles, point: SmilePoint, move: Move) -> SmileOption:
        side, strike, inclusive = self.options.side, self.options.strike, self.options.inclusive
        return smiles.option(side, strike, point.vol, point.slope + move.slope, clip=self.clips, inclusive=inclusive)

    def at_fixed_vols(self, move: Move = NO_MOVE) -> SmileOption:
        """The formula alone: without wings or adjustment, and with each strike's vol and slope held."""
        rates = self._rates(move)
        forward = self.options.snapped_to_strike(rates.forward)
        smiles = WingedSmiles(forward, rates.root_time, rates.normal, rates.shift, move.vol)
        return self._at_strikes(smiles, self.point, move)

    def amounts(self, plain: Numbers, cash: Numbers) -> tuple[Array, Array]:
        """The unadjusted plain options and digitals at each strike that replicate these."""
        options, rates = self.options, self.rates
        return unadjusted_amounts(options.side, options.strike, rates.forward, rates.adjustment, plain, cash)

    def _tail_values(self, tails: Tails, start: Array, rates: AdjustedRates, smiles: WingedSmiles) -> Array:
        """What the adjustment adds to plain options struck at ``start``: 2c times the integral of those beyond.

        Out-of-the-money options are integrated, and the rest follows by parity. The nodes slide with the smile, and
        the two end nodes make up the strips that this leaves between them and the true ends.
        """
        chosen, slide = tails.nodes.options, smiles.slide
        side, laid_about = self.options.side[chosen], self.rates.forward[chosen]
        outward = np.where(tails.nodes.strikes > laid_about, 1.0, -1.0)
        is_in_the_money = side * (laid_about - tails.start) > 0.0
        outward[0] = np.where(is_in_the_money, -side, side)

        strikes, vols, weights = tails.nodes.strikes + slide, tails.nodes.vols.copy(), tails.weights.copy()
        is_bounded = tails.nodes.strikes[0] != tails.start  # then the integral starts at a bound, which stays put
        first_strip = np.where(is_bounded, slide, tails.start + slide - start)
        strikes[0] -= 0.5 * first_strip
        vols[0] -= 0.5 * first_strip * tails.start_slope * ~is_bounded
        weights[0] = side * first_strip
        strikes[-1] -= 0.5 * slide
        weights[-1] = -side * slide
        integral = (smiles.of(chosen).option(outward, strikes, vols).plain * weights).sum(axis=0)

        depth = side * (laid_about + slide - start) * is_in_the_money
        by_parity = depth * (0.5 * depth + side * (rates.forward[chosen] - laid_about - slide))
        return 2.0 * side * rates.adjustment[chosen] * (integral + by_parity)

    def price(self, move: Move = NO_MOVE) -> PricedOptions:
        options, rates = self.options, self._rates(move)
        smiles = self._smiles(rates, move)
        unadjusted = self._at_strikes(smiles, self._point(move), move)
        values = UnitValues(unadjusted.plain, unadjusted.digital)
        if any_of(rates.adjustment):
            values = adjusted(values, options.side, options.strike, rates.forward, rates.adjustment)
        if (tails := self.tails) is not None:
            values.plain[tails.nodes.options] += self._tail_values(tails, tails.start, rates, smiles)
        return PricedOptions(move, rates, smiles, unadjusted, values)

    def _beyond_cutoff(self, priced: PricedOptions) -> tuple[Array, Array]:
        """The unadjusted option that pays beyond the cutoff, and the adjusted one there on each option's own side."""
        rates, (outward, own_side) = priced.rates, np.zeros((2, len(self.options.side)))
        cutoff = cutoff_rate(rates.forward, rates.adjustment)
        if (cutoffs := self.cutoffs) is not None:
            chosen = cutoffs.options
            side = -np.sign(rates.adjustment[chosen])
            outward[chosen] = priced.smiles.of(chosen).option(side, cutoff[chosen], cutoffs.vols).plain
        if (tails := self.cutoff_tails) is not None:
            chosen = tails.nodes.options
            own_side[chosen] = self._tail_values(tails, cutoff[chosen], rates, priced.smiles)
        return outward, own_side

    def _monotone_digitals(self, grids: SmileGrids, priced: PricedOptions, digitals: Array, beyond: Array) -> Array:
        """``digitals`` are those of the options that have a grid."""
        rates, smiles = priced.rates, priced.smiles._replace(forward=priced.rates.forward, wings=())
        is_call, strikes = self.options.side[grids.options] > 0.0, self.options.strike[grids.options]
        above = np.where(is_call, digitals, 1.0 - digitals)
        monotone, is_unmoved = above.copy(), not (priced.move.forward or priced.move.vol)
        for block in blocks(len(grids.each)):
            owners, own = grids.owners[block], (block.start <= grids.rows) & (grids.rows < block.stop)
            on_grids = GridDigitals(strikes[own], above[own], rows=grids.rows[own] - block.start)
            monotone[own] = monotone_on_grids(
                grids.each[block], smiles.of(owners), rates.adjustment[owners], beyond[owners], on_grids, is_unmoved
            )
        return np.where(monotone == above, digitals, np.where(is_call, monotone, 1.0 - monotone))

    def repaired(self, priced: PricedOptions) -> UnitValues:
        """With the density's factor floored at 0, and the digitals within [0, 1] and, under "clip", monotone."""
        options, rates, values = self.options, priced.rates, priced.values
        beyond, at_cutoff = self._beyond_cutoff(priced)
        if self.cutoffs is not None:
            flooring = Flooring(options.side, rates.forward, rates.adjustment, beyond)
            plain = flooring.plain(options.strike, values.plain, at_cutoff)
            values = UnitValues(plain, flooring.digital(options.strike, values.digital))
        digitals = values.digital.clip(0.0, 1.0)
        if (grids := self.grids) is not None:
            digitals[grids.options] = self._monotone_digitals(grids, priced, digitals[grids.options], beyond)
        return UnitValues(np.maximum(values.plain, 0.0), digitals)

    def values(self, priced: PricedOptions) -> UnitValues:
        """What the policy on arbitrage prices with."""
        return self.repaired(priced) if self.clips else priced.values

    def beyond_bounds(self, priced: PricedOptions) -> Array:
        """About what each plain option would gain if its integral didn't stop."""
        missed = np.zeros(len(self.options.side))
        if (tails := self.tails) is not None:
            chosen, bound, vol = tails.nodes.options, tails.nodes.strikes[-1], tails.nodes.vols[-1]
            side, rates = self.options.side[chosen], priced.rates
            adjustment = rates.adjustment[chosen]
            start = side * np.maximum(side * bound, side * tails.start)
            has_density = density_factor(start, rates.forward[chosen], adjustment) > 0.0
            squared = priced.smiles.of(chosen).option(side, start, vol).squared_payoff()
            missed[chosen] = side * adjustment * has_density * squared
        return missed
