"""A model of your own needs only a characteristic function: here, a calm regime or a stressed one."""

import numpy as np
from market import process, spread_call

import qlext

REGIMES = [(0.8, 0.2, 0.15, 0.8), (0.2, 0.5, 0.45, 0.3)]  # probability, two vols, correlation


class TwoRegimes:
    def characteristic_function(self, u1, u2, t):
        total = 0.0
        for probability, vol1, vol2, correlation in REGIMES:
            variance = (vol1 * u1) ** 2 + 2.0 * correlation * vol1 * vol2 * u1 * u2 + (vol2 * u2) ** 2
            total += probability * np.exp(-0.5 * t * (variance + 1j * (vol1**2 * u1 + vol2**2 * u2)))
        return total


legs = process(100.0, 0.0, 0.0), process(96.0, 0.0, 0.0)  # they give the forwards; their vols are unused
bound = qlext.attach(spread_call(10.0), qlext.CaldanaFusaiSpreadEngine(*legs, model=TwoRegimes()))
exact = qlext.attach(spread_call(10.0), qlext.FourierSpreadEngine(*legs, model=TwoRegimes()))
mixture = sum(probability * qlext.formulas.spread(1, 10.0, 100.0, 96.0, *rest) for probability, *rest in REGIMES)
print(f"lower bound       {bound.NPV():.8f}")
print(f"exact             {exact.NPV():.8f} +- {exact.errorEstimate():.0e}")
print(f"regime by regime  {mixture:.8f}")
