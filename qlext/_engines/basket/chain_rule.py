"""The chain rule from the derivatives in a sum's terms to those in its market. Callers silence numpy.

Each result has a first axis for the options, if the payoff is many.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from qlext._engines.basket.fixing_sum import FixingSum
from qlext._engines.basket.timetable import by_term
from qlext._market.asset import LognormalRisk
from qlext.formulas._arrays import Array, any_of
from qlext.formulas._basket.option import BasketDerivatives, Payoff

_SMILE_STEP = 2e-3  # relative, in a leg's deviations
_MOST_OF_A_GAIN = 0.02  # of the variance between two days: a larger move might make it negative


class Slopes(NamedTuple):
    """Derivatives of the undiscounted value, as contracts x days."""

    per_forward: Array  # with the vols held
    per_std_dev: Array


def slopes_of(market: FixingSum, strips: LognormalRisk, found: BasketDerivatives) -> Slopes:
    table, steps, shares = market.table, market.steps(), market.exposures()
    if not len(table.contract):
        nothing = np.zeros((*np.shape(found.per_strike), 0, 0))
        return Slopes(nothing, nothing)
    mixed = found.per_covariance * market.term_correlation()
    per_step = 2.0 * table.in_contract @ (shares * (mixed @ (shares * steps[table.contract])))
    per_variance = 0.5 * per_step / steps
    if has_still_steps := np.count_nonzero(steps) < steps.size:
        # Where a step has no variance, the square root has no derivative, and only a contract's own variance counts.
        within_contracts = found.per_covariance * (table.contract[:, None] == table.contract)
        per_variance = np.where(steps > 0.0, per_variance, table.in_contract @ (shares * (within_contracts @ shares)))
    if len(table.days) > 1:
        per_variance[..., :-1] -= per_variance[..., 1:].copy()
    per_std_dev = 2.0 * market.std_devs * per_variance
    if has_still_steps:  # on a contract without any vol, it is vega that is wanted, and that has a limit
        root_times = strips.per_vol
        spans = np.sqrt(np.maximum(np.diff(root_times**2, prepend=0.0), 0.0))
        without_vol = ~market.std_devs.any(axis=1, keepdims=True) & (root_times > 0.0)
        per_std_dev = np.where(without_vol, per_step * spans / root_times, per_std_dev)
    return Slopes(market.units[:, None] * table.counts * found.per_amount[..., table.term], per_std_dev)


def per_correlation(market: FixingSum, found: BasketDerivatives) -> Array:
    """Legs x legs."""
    table = market.table
    loadings = market.exposures() * market.steps()[table.contract]
    of_contracts = table.in_contract @ (found.per_covariance * (loadings @ loadings.T)) @ table.in_contract.T
    return market.contracts.per_leg_correlation(2.0 * of_contracts)


def flat_gammas(market: FixingSum, strips: LognormalRisk, found: BasketDerivatives) -> Array:
    """Legs x legs, with the vols held. All of a leg's contracts move together."""
    table = market.table
    per_spot = market.contracts.by_leg(table.in_contract * market.units[:, None] * by_term(table, strips.growth))
    return per_spot @ found.curvature @ per_spot.T


def _smile_step(std_devs: Array, per_spot: Array) -> float:
    step = _SMILE_STEP * std_devs.max() / abs(per_spot).max()
    if std_devs.size == 1:
        return step
    gains = np.diff(std_devs**2, prepend=0.0)
    moves = abs(np.diff(2.0 * std_devs * per_spot, prepend=0.0))
    return min(step, _MOST_OF_A_GAIN * np.min(gains / moves, where=gains * moves > 0.0, initial=np.inf))


def smile_gammas(market: FixingSum, strips: LognormalRisk, payoff: Payoff, slopes: Slopes) -> Array:
    """What the gammas gain because each vol is read at a forward that moves."""
    contracts, std_devs_per_spot = market.contracts, strips.per_forward * strips.growth
    own = contracts.total_by_leg(slopes.per_std_dev * (strips.per_forward2 * strips.growth**2))
    gammas = own[..., None] * np.eye(len(market.correlation))
    if not any_of(std_devs_per_spot):
        return gammas
    for leg in dict.fromkeys(contracts.leg[std_devs_per_spot.any(axis=1)].tolist()):
        is_own = contracts.leg == leg
        step = _smile_step(market.std_devs[is_own], std_devs_per_spot[is_own])
        for signed in (step, -step) if step else ():
            moved = dataclasses.replace(market, std_devs=market.std_devs + signed * is_own[:, None] * std_devs_per_spot)
            found = slopes_of(moved, strips, moved.terms().derivatives(payoff, rough=True))
            # Each cross term counts twice: once for the forward of either leg and the vol of the other.
            deltas = 2.0 * found.per_forward * strips.growth + found.per_std_dev * std_devs_per_spot
            gammas[..., leg, :] += contracts.total_by_leg(deltas) / (2.0 * signed)
    return 0.5 * (gammas + np.swapaxes(gammas, -1, -2))
