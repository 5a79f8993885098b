"""A spread on two smiles by simulation. Each leg's distribution comes from vanillas that QuantLib prices."""

import numpy as np

from qlext._validation import simulation
from qlext._validation.leg_smile import LegSmile
from qlext._validation.simulation import Array
from qlext._validation.spread.lognormal import LognormalLegs

_PATHS = 1_000_000  # about a second's work
_CELL = 0.005  # of a leg's width: about the gap between strikes near the forward
_GRID_ERROR = 2e-4  # of the width or the cash amount; an allowance, set by experiment, for the grid of strikes


def simulated_copula(model: LognormalLegs, smiles: list[LegSmile]) -> tuple[float, float]:
    """It is run on all the strikes and on every other one, and the tolerance allows for the difference."""
    legs = model.legs
    normals = simulation.correlated_normals(model.rho, _PATHS, np.random.default_rng(simulation.SEED))
    fine, coarse = np.zeros((2, 2, _PATHS))
    cell = 1e-12 * legs.size

    def estimate(long: Array, short: Array) -> tuple[float, float]:
        return simulation.estimate(legs.payoff, long - short, legs.f1 - legs.f2, legs.discount, [long - legs.f1])

    with np.errstate(all="ignore"):
        for leg, (smile, forward, weight) in enumerate(zip(smiles, legs.forwards, legs.weights, strict=True)):
            if smile.std_dev == 0.0:
                fine[leg] = coarse[leg] = weight * forward
                continue
            strikes, calls = smile.calls()
            fine[leg] = weight * simulation.from_calls(strikes, calls).at(normals[leg])
            coarse[leg] = weight * simulation.from_calls(strikes[::2], calls[::2]).at(normals[leg])
            cell += _CELL * weight * forward * smile.std_dev
        value, tolerance = estimate(*fine)
        rougher, _ = estimate(*coarse)
        atom = simulation.atom_near(legs.payoff.trigger, fine[0] - fine[1], cell)
    grid_error = abs(rougher - value) + model.tolerance(of_width=_GRID_ERROR, of_cash=_GRID_ERROR + atom)
    return value, tolerance + grid_error
