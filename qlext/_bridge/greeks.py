"""Which Greeks each kind of instrument has. Under a native engine, each falls back on QuantLib's own."""

from collections.abc import Callable
from typing import Any, TypeVar

from qlext._bridge.attached import Attached
from qlext._bridge.greek_table import GREEKS
from qlext.formulas._arrays import Array

Value = TypeVar("Value")


def _named(name: str, method: Callable[[Any], Value]) -> Callable[[Any], Value]:
    method.__name__ = method.__qualname__ = name
    method.__doc__ = GREEKS[name].meaning
    return method


def _number(name: str) -> Callable[[Any], float]:
    def method(self: Attached) -> float:
        attachment = self._attachment
        return self._native(name) if attachment is None else attachment.greek(self, name)

    return _named(name, method)


def _array(name: str) -> Callable[[Any], Array]:
    def method(self: Attached) -> Array:
        attachment = self._attachment
        return self._native(name) if attachment is None else attachment.array(self, name)

    return _named(name, method)


class CommonGreeks(Attached):
    delta = _number("delta")
    gamma = _number("gamma")
    vega = _number("vega")


class _OptionGreeks(CommonGreeks):
    theta = _number("theta")
    rho = _number("rho")
    dividendRho = _number("dividendRho")
    strikeSensitivity = _number("strikeSensitivity")


class _TwoLegGreeks(CommonGreeks):
    delta1 = _number("delta1")
    delta2 = _number("delta2")
    vega1 = _number("vega1")
    vega2 = _number("vega2")
    correlationSensitivity = _number("correlationSensitivity")


class VanillaGreeks(_OptionGreeks):
    deltaForward = _number("deltaForward")
    elasticity = _number("elasticity")
    thetaPerDay = _number("thetaPerDay")
    itmCashProbability = _number("itmCashProbability")
    skewSensitivity = _number("skewSensitivity")


class BasketGreeks(_OptionGreeks, _TwoLegGreeks):
    gamma1 = _number("gamma1")
    gamma2 = _number("gamma2")
    crossGamma = _number("crossGamma")
    deltas = _array("deltas")
    vegas = _array("vegas")
    gammas = _array("gammas")
    correlationSensitivities = _array("correlationSensitivities")


class RateGreeks(_TwoLegGreeks):
    skewSensitivity = _number("skewSensitivity")
