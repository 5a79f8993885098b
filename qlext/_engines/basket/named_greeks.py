"""A basket's Greeks under their public names, whichever engine found them."""

from typing import Any

import numpy as np

from qlext._errors import PricingError
from qlext._market.dates import DAYS_PER_YEAR
from qlext.formulas._arrays import Array, Numbers, any_of

NamedGreeks = dict[str, Any]


def require_finite(greeks: NamedGreeks) -> None:
    for name, greek in greeks.items():
        if not np.isfinite(greek).all():
            raise PricingError(f"{name} is {greek}; check the market data")


def named_greeks(
    *,
    value: Numbers,
    deltas: Array,
    gammas: Array,
    vegas: Array,
    per_correlation: Array,
    theta: Numbers,
    rho: Numbers,
    dividend_rho: Numbers,
    per_strike: Numbers,
) -> NamedGreeks:
    """The arrays are by leg, or legs x legs, after any axis for the trades. Two legs also get a spread's names."""
    numbers = {
        "NPV": value,
        "delta": deltas.sum(axis=-1),
        "gamma": gammas.sum(axis=(-2, -1)),
        "vega": vegas.sum(axis=-1),
        "theta": theta,
        "thetaPerDay": theta / DAYS_PER_YEAR,
        "rho": rho,
        "dividendRho": dividend_rho,
        "strikeSensitivity": per_strike,
    }
    arrays = {"deltas": deltas, "vegas": vegas, "gammas": gammas, "correlationSensitivities": per_correlation}
    if any_of(~np.isfinite(sum(numbers.values()) + per_correlation.sum())):
        require_finite(numbers | arrays)
    if deltas.shape[-1] == 2:
        numbers |= {"delta1": deltas[..., 0], "delta2": deltas[..., 1], "vega1": vegas[..., 0], "vega2": vegas[..., 1]}
        numbers |= {"gamma1": gammas[..., 0, 0], "gamma2": gammas[..., 1, 1], "crossGamma": gammas[..., 0, 1]}
        numbers["correlationSensitivity"] = per_correlation[..., 0, 1]
    if deltas.ndim == 1:
        numbers = {name: float(number) for name, number in numbers.items()}
    return numbers | arrays
