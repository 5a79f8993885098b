"""What every spread engine shares: two processes, discounting, and the chain rule from forwards to the market."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._engines.base import ShockableEngine
from qlext._errors import PricingError
from qlext._market.asset import Asset, Carry
from qlext._market.shocks import Shocks
from qlext._market.sources import Correlation, Discounting

Reading = TypeVar("Reading")


def market_greeks(
    value: Any,
    derivatives: Sequence[Any],
    ageing: Any,
    first: Carry,
    second: Carry,
    discount: Any,
    rate: Any,
    time: Any,
) -> dict[str, Any]:
    """Greeks to spots, rates and time, on numbers or arrays.

    ``value`` is undiscounted. ``derivatives`` are in F1, F2, F1 F1, F1 F2, F2 F2 and K, and ``ageing`` is the
    derivative in the expiry at fixed forwards. ``rate`` and ``time`` are the discount curve's.
    """
    v1, v2, v11, v12, v22, vk = derivatives
    f1, growth1, drift1, rate_time1, dividend_time1 = first
    f2, growth2, drift2, rate_time2, dividend_time2 = second
    delta1, delta2 = discount * v1 * growth1, discount * v2 * growth2
    gamma1, gamma2 = discount * v11 * growth1 * growth1, discount * v22 * growth2 * growth2
    cross = discount * v12 * growth1 * growth2
    held1, held2, present = discount * v1 * f1, discount * v2 * f2, discount * value
    return {
        "delta1": delta1,
        "delta2": delta2,
        "delta": delta1 + delta2,
        "gamma1": gamma1,
        "gamma2": gamma2,
        "crossGamma": cross,
        "gamma": gamma1 + gamma2 + 2.0 * cross,
        "strikeSensitivity": discount * vk,
        "theta": rate * present - held1 * drift1 - held2 * drift2 - discount * ageing,
        "rho": held1 * rate_time1 + held2 * rate_time2 - present * time,
        "dividendRho": -held1 * dividend_time1 - held2 * dividend_time2,
    }


def unweighted(d: Sequence[Any], long: Any, short: Any) -> tuple[Any, ...]:
    """Derivatives in the weighted forwards as derivatives in the plain ones. Any after the fifth are kept."""
    return (d[0] * long, d[1] * short, d[2] * long * long, d[3] * long * short, d[4] * short * short, *d[5:])


LEG_PAIRS = (("delta1", "delta2"), ("gamma1", "gamma2"), ("vega1", "vega2"))


class SpreadEngine(ShockableEngine):
    """Formulas see the long leg first, whichever process that is."""

    instrument_type: ClassVar[type] = ql.BasketOption
    weighted: ClassVar[bool] = True

    _correlation: Correlation | None = None

    def __init__(self, process1: Any, process2: Any, discount_curve: Any) -> None:
        self._assets = Asset.of("process1", process1), Asset.of("process2", process2)
        self._discounting = Discounting(discount_curve, self._assets[0].rates)

    def _read_legs(self, terms: OptionTerms, read: Callable[[Asset, int], Reading]) -> tuple[Reading, Reading]:
        """``read(asset, expiry)`` for the long leg and the short."""
        long, short, _, _ = terms._orientation
        leg = long
        try:
            first = read(self._assets[long], terms._day)
            leg = short
            return first, read(self._assets[short], terms._day)
        except PricingError as error:
            raise PricingError(f"process{leg + 1}: {error}") from None

    def _discount(self, terms: OptionTerms) -> float:
        return self._discounting.curve().discount(terms._day)

    def _rho(self) -> float:
        assert self._correlation is not None
        return self._correlation.value()

    def _value_at(self, terms: OptionTerms, correlation: float) -> float:
        """The present value at another correlation, for engines that have one."""
        raise NotImplementedError

    def _greeks_from(
        self, terms: OptionTerms, value: float, derivatives: Sequence[float], ageing: float, vols: Sequence[float] = ()
    ) -> dict[str, float]:
        """`market_greeks` by process. ``vols`` has any derivatives in the two legs' vols and the correlation."""
        curve, day = self._discounting.curve(), terms._day
        discount = curve.discount(day)
        carries = self._read_legs(terms, Asset.carry)
        greeks = market_greeks(value, derivatives, ageing, *carries, discount, *curve.rate_and_time(day))
        if vols:
            greeks.update(vol_greeks(discount, *vols))
        if terms._orientation[0]:
            for one, other in LEG_PAIRS[: 3 if vols else 2]:
                greeks[one], greeks[other] = greeks[other], greeks[one]
        if terms._weights_are_relative:
            del greeks["strikeSensitivity"]
        return greeks

    def _described(self, terms: OptionTerms, **per_leg: Sequence[Any]) -> dict[str, Any]:
        """The common part of ``additionalResults()``. Each of ``per_leg`` has the long leg's entry first."""
        results = terms._described()
        results.update(weights=terms.weights, discount=self._discount(terms))
        if self._correlation is not None:
            results["correlation"] = self._rho()
        for name, pair in {"forward": self._read_legs(terms, Asset.forward), **per_leg}.items():
            results.update({f"{name}{leg + 1}": value for leg, value in zip(terms._orientation[:2], pair, strict=True)})
        return results

    def _touch(self, shocks: Shocks) -> None:
        for asset in self._assets:
            shocks.touch(asset)
        shocks.of("rate", self._discounting.curve().handle)
        if self._correlation is not None and self._correlation.quote is not None:
            shocks.of("correlation", self._correlation.quote.handle)


def vol_greeks(discount: Any, per_vol1: Any, per_vol2: Any, per_correlation: Any) -> dict[str, Any]:
    vega1, vega2 = discount * per_vol1, discount * per_vol2
    return {"vega1": vega1, "vega2": vega2, "vega": vega1 + vega2, "correlationSensitivity": discount * per_correlation}
