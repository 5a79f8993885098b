"""Reads what options on a rate need of its smile besides the vol at the strike.

A surface may have no valid vol far from the money. That is an error for a plain option, whose integral needs it. For
a digital, the rate is just taken not to go there.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from qlext._engines.rates.coupons import AdjustedRates
from qlext._engines.rates.grids import SmileGrid, SmileGrids
from qlext._engines.rates.options import RateOptions, SmileSamples, Tails
from qlext._errors import PricingError
from qlext._instruments.rate_terms import FixingOptions
from qlext._market.smile import RELATIVE_STEP, SmilePoint
from qlext.formulas._arrays import Array, any_of
from qlext.formulas._convexity import BlackInputs, cutoff_rate, tail_nodes
from qlext.formulas._copula.rates import strike_grid
from qlext.formulas._rate_smiles import LastQuotes

RateBounds = tuple[float, float]

_LOWER_BOUND, _UPPER_BOUND = 1e-4, 2.0  # ql.LinearTsrPricer's defaults; under normal vols the lower is -2
# Where those wouldn't hold a forward, the bounds are these multiples of it. Both include any shift.
_LOWER_MULTIPLE, _UPPER_MULTIPLE = 0.01, 2.0
_LOWEST_MULTIPLE = 1e-6  # for the user's own bound, since a lognormal rate has no strike at 0
_LEAST_STD_DEV = 1e-9  # keeps a grid's strikes apart where the vol is 0

# These were chosen by experiment.
_FURTHEST_CUTOFF = 40.0  # in deviations; no wing reaches a rate beyond this
_NEAR_CUTOFF = 0.01  # a strike this near to it may be beyond it after a Greek's move
_CELLS, _REACH = 200, 30.0  # of the strikes on which digitals are made monotone; the reach is in deviations
_PLACES = np.linspace(0.0, 1.0, _CELLS + 1)
_FLAT_CHECK = 20  # a smile is taken for flat if it is so at every so many of those strikes
_NO_LAST_QUOTE = 1e3  # a smile whose strikes go on to this rate has no wing


class QuotedSmile(Protocol):
    """One fixing's vols, from the strike ``low`` to ``high``.

    What is read from it whatever the option is ``kept`` with it, and so serves each trade that has the same smile.
    """

    @property
    def kept(self) -> dict[object, Any]: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    def vol(self, strike: float) -> float: ...
    def vols(self, strikes: Array) -> Array: ...


def bounds_for(given: RateBounds | None, normal: bool, shift: float, forward: float) -> RateBounds:
    """Where the integrals over strikes stop."""
    shifted = forward + shift
    if given is None and normal:
        return min(-_UPPER_BOUND, _UPPER_MULTIPLE * forward), max(_UPPER_BOUND, _UPPER_MULTIPLE * forward)
    if given is None:
        low = min(_LOWER_BOUND, _LOWER_MULTIPLE * shifted)
        high = max(_UPPER_BOUND, _UPPER_MULTIPLE * shifted)
        return low - shift, high - shift
    low, high = given
    if not low < forward < high:
        raise PricingError(f"rate_bounds is {given}; it must hold the forward, which is {forward:.6g}")
    return low if normal else max(low, _LOWEST_MULTIPLE * shifted - shift), high


def _vol_within_quotes(smile: QuotedSmile, strike: float) -> float:
    low, high = smile.low, smile.high
    return smile.vol(low if strike < low else high if strike > high else strike)


def _vol_or_zero(smile: QuotedSmile, strike: float) -> float:
    try:
        return _vol_within_quotes(smile, strike)
    except PricingError:
        return 0.0


def vols_within_quotes(smile: QuotedSmile, strikes: Array) -> Array:
    """A strike beyond the quotes gets the last one's vol, which is only a placeholder for the wing."""
    distinct, where = np.unique(strikes.clip(smile.low, smile.high), return_inverse=True)
    return smile.vols(distinct)[where]


def at_the_money(rates: AdjustedRates, i: int, smile: QuotedSmile) -> tuple[float, BlackInputs]:
    """The vol at one rate's forward, and what lays out a grid of strikes for it."""
    forward = rates.forward.item(i)
    vol = _vol_within_quotes(smile, forward)
    std_dev = max(vol * rates.root_time.item(i), _LEAST_STD_DEV)
    return vol, BlackInputs(forward=forward, std_dev=std_dev, normal=rates.normal, shift=rates.shift.item(i))


def whole_smile(
    rates: AdjustedRates, i: int, smile: QuotedSmile, bounds: RateBounds | None
) -> tuple[Array, Array, float, RateBounds]:
    """Strikes out to the wider of the default bounds and the user's, their vols, that at the money, and the bounds."""
    if (key := (whole_smile, bounds)) not in smile.kept:
        vol, centre = at_the_money(rates, i, smile)
        default_low, default_high = bounds_for(None, centre.normal, centre.shift, centre.forward)
        low, high = bounds_for(bounds, centre.normal, centre.shift, centre.forward)
        grid = strike_grid(centre, min(default_low, low), max(default_high, high))
        smile.kept[key] = grid, vols_within_quotes(smile, grid), vol, (low, high)
    return smile.kept[key]


def _last_quote(rates: AdjustedRates, i: int, smile: QuotedSmile, side: float) -> tuple[float, float, float]:
    """The strike, which is infinite if there is none, the vol, and the slope on the quoted side."""
    strike, floor = smile.high if side > 0.0 else smile.low, -math.inf if rates.normal else -rates.shift.item(i)
    if abs(strike) < _NO_LAST_QUOTE and strike > floor and rates.root_time[i]:
        inward = -side * RELATIVE_STEP * min(smile.high - smile.low, strike - floor, _UPPER_BOUND / 100.0)
        with contextlib.suppress(PricingError):
            vol, inner_vol = smile.vol(strike), smile.vol(strike + inward)
            return strike, vol, (inner_vol - vol) / inward if inward else 0.0
    return side * math.inf, 0.0, 0.0


def read_last_quotes(rates: AdjustedRates, which: Array, smiles: Iterable[QuotedSmile]) -> Sequence[LastQuotes]:
    """Below and above, where any of the ``smiles`` ends. They are those of some of the rates: ``which``."""
    read: list[float] = []
    for i, smile in zip(which.tolist(), smiles, strict=True):
        if (both := smile.kept.get(_last_quote)) is None:
            both = smile.kept[_last_quote] = _last_quote(rates, i, smile, -1.0) + _last_quote(rates, i, smile, 1.0)
        read += both
    table = np.tile([-math.inf, 0.0, 0.0, math.inf, 0.0, 0.0], (len(rates.forward), 1))
    table[which] = np.fromiter(read, float, len(read)).reshape(-1, 6)
    below, above = table.T.copy().reshape(2, 3, -1)
    return [last for last in (LastQuotes(-1.0, *below), LastQuotes(1.0, *above)) if np.isfinite(last.strike).any()]


class _Reader:
    """Each method reads the smiles of the ``chosen`` options, and gives None if there are none."""

    def __init__(self, options: FixingOptions, rates: AdjustedRates, smile_of: Callable[[int], QuotedSmile]) -> None:
        self._options, self._rates, self._smile_of = options, rates, smile_of
        self.smiles: dict[int, QuotedSmile] = {}  # those that have been read

    def each(self, which: Array) -> list[QuotedSmile]:
        listed = which.tolist()
        unread = [i for i in listed if i not in self.smiles]
        self.smiles.update(zip(unread, map(self._smile_of, unread), strict=True))
        return list(map(self.smiles.__getitem__, listed))

    def tails(self, chosen: Array, starts: Array, slopes: Array, bounds: RateBounds | None) -> Tails | None:
        rows = []
        which = np.flatnonzero(chosen)
        for i, smile in zip(which.tolist(), self.each(which), strict=True):
            _, centre = at_the_money(self._rates, i, smile)
            low, high = bounds_for(bounds, centre.normal, centre.shift, centre.forward)
            nodes, weights = tail_nodes(centre, self._options.side[i], starts[i], low, high, self._options.is_rough)
            rows.append((nodes, weights, vols_within_quotes(smile, nodes)))
        if not rows:
            return None
        nodes, weights, vols = (np.array(column).T for column in zip(*rows, strict=True))
        return Tails(SmileSamples(which, nodes, vols), weights, starts[chosen], slopes[chosen])

    def cutoffs(self, chosen: Array, rate: Array, last_quotes: Sequence[LastQuotes]) -> SmileSamples:
        """One that is beyond a last quote gets that quote's vol."""
        vols, is_unread = np.zeros(len(rate)), chosen.copy()
        for last in last_quotes:
            is_beyond = chosen & (last.side * (rate - last.strike) >= 0.0)
            vols[is_beyond], is_unread[is_beyond] = last.vol[is_beyond], False
        unread, which = np.flatnonzero(is_unread), np.flatnonzero(chosen)
        vols[unread] = list(map(_vol_or_zero, self.each(unread), rate[unread].tolist()))
        return SmileSamples(which, rate[which], vols[which])

    def grids(self, chosen: Array) -> SmileGrids | None:
        """A flat smile needs none. A range's two bounds share theirs."""
        which = np.flatnonzero(chosen)
        smiles = self.each(which)
        ends = [smile.low for smile in smiles], [smile.high for smile in smiles]
        distributions = np.array([self._options.coupon[which], self._options.fixing[which], *ends], float)
        is_first = np.ones(len(which), bool)  # of the neighbouring options that share a distribution
        is_first[1:] = (distributions[:, 1:] != distributions[:, :-1]).any(axis=0)
        found = [self._grid(which.item(first), smiles[first]) for first in np.flatnonzero(is_first).tolist()]
        if not (grids := [grid for grid in found if grid is not None]):
            return None
        has_grid = np.array([grid is not None for grid in found])[np.cumsum(is_first) - 1]
        is_owner = is_first & has_grid
        return SmileGrids(
            grids, owners=which[is_owner], options=which[has_grid], rows=(np.cumsum(is_owner) - 1)[has_grid]
        )

    def _grid(self, i: int, smile: QuotedSmile) -> SmileGrid | None:
        if _read_grid not in smile.kept:
            smile.kept[_read_grid] = _read_grid(smile, at_the_money(self._rates, i, smile)[1])
        return smile.kept[_read_grid]


def _read_grid(smile: QuotedSmile, centre: BlackInputs) -> SmileGrid | None:
    reach = math.asinh(_REACH)
    low, high = bounds_for(None, centre.normal, centre.shift, centre.forward)
    low, high = max(centre.strike_at(-reach), smile.low, low), min(centre.strike_at(reach), smile.high, high)
    if not low < high or centre.std_dev <= _LEAST_STD_DEV:
        return None
    strikes = _spanning(centre, low, high)
    try:
        is_flat = len(set(map(smile.vol, strikes[::_FLAT_CHECK].tolist()))) == 1
        return None if is_flat else SmileGrid(strikes, smile.vols(strikes))
    except PricingError:
        has_vol = np.array([_vol_or_zero(smile, strike) > 0.0 for strike in strikes.tolist()])
    # Keep the run of strikes about the forward that have vols.
    too_low = strikes[~has_vol & (strikes < centre.forward)].max(initial=-np.inf)
    too_high = strikes[~has_vol & (strikes >= centre.forward)].min(initial=np.inf)
    valid = strikes[(too_low < strikes) & (strikes < too_high)]
    if len(valid) < 2:
        return None
    strikes = _spanning(centre, valid[0], valid[-1])
    return SmileGrid(strikes, smile.vols(strikes))


def _spanning(centre: BlackInputs, low: float, high: float) -> Array:
    first, last = centre.coordinate(low), centre.coordinate(high)
    return centre.strike_at(first + (last - first) * _PLACES).clip(low, high)


def _reaches_cutoff(rates: AdjustedRates, vols: Array, cutoff: Array) -> Array:
    """A strike that needs no vol doesn't say how far its rate may go, so then the cutoff is read."""
    rough = BlackInputs(rates.forward, vols * rates.root_time, rates.normal, rates.shift)
    is_possible = np.isfinite(cutoff) & (rates.normal | (cutoff + rates.shift > 0.0))
    return is_possible & ((vols == 0.0) | (abs(rough.coordinate(cutoff)) < math.asinh(_FURTHEST_CUTOFF)))


def read_rate_options(
    options: FixingOptions,
    rates: AdjustedRates,
    point: SmilePoint,
    smile_of: Callable[[int], QuotedSmile],
    *,
    bounds: RateBounds | None,
    clips: bool,
    slid_points: dict[float, SmilePoint] | None = None,
    last_quotes: Sequence[LastQuotes] | None = None,
) -> RateOptions:
    """``smile_of`` gives an option's smile. Only smiles that move with the forward have ``slid_points``.

    Without ``last_quotes``, they are read for the options that need more than the vol at their strike.
    """
    found = RateOptions(options, rates, point, slid_points, clips, has_default_bounds=bounds is None)
    reader, is_uncertain = _Reader(options, rates, smile_of), rates.root_time > 0.0
    cutoff, is_cut = rates.forward, None
    if any_of(rates.adjustment):
        with np.errstate(all="ignore"):
            cutoff = cutoff_rate(rates.forward, rates.adjustment * is_uncertain)
            is_cut = _reaches_cutoff(rates, point.vol, cutoff)
            pays_beyond = options.side * rates.adjustment < 0.0
            is_near = np.sign(rates.adjustment) * (options.strike - cutoff) < _NEAR_CUTOFF
        if last_quotes is None:
            reader.each(np.flatnonzero(is_cut))
        has_tail = np.isfinite(cutoff) & (options.plain != 0.0)
        found.tails = reader.tails(has_tail, options.strike, point.slope, bounds)
        found.cutoff_tails = reader.tails(
            has_tail & is_cut & (pays_beyond | is_near), cutoff, 0.0 * point.slope, bounds
        )
    if clips:
        found.grids = reader.grids(is_uncertain & (options.cash != 0.0))
    if last_quotes is None:
        read = reader.smiles
        last_quotes = read_last_quotes(rates, np.fromiter(read, int), read.values()) if read else ()
    found.last_quotes = last_quotes
    if is_cut is not None and any_of(is_cut):
        found.cutoffs = reader.cutoffs(is_cut, cutoff, last_quotes)
    return found
