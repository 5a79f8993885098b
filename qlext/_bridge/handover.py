"""Takes an instrument over from its native engine, and keeps the results of one that is frozen."""

from typing import Any, NamedTuple

import QuantLib as ql

from qlext._bridge import wheel
from qlext._bridge.results import Failure, Results, attempt

_set_engine, _value, _unfreeze = (wheel.method(ql.Instrument, name) for name in ("setPricingEngine", "NPV", "unfreeze"))
_engine = wheel.method(ql.Instrument, "pricingEngine") if hasattr(ql.Instrument, "pricingEngine") else lambda _: None
_GREEKS = (
    *("delta", "gamma", "vega", "theta", "rho", "dividendRho", "strikeSensitivity", "deltaForward", "elasticity"),
    *("thetaPerDay", "itmCashProbability", "delta1", "delta2", "gamma1", "gamma2"),
)


class NativeState(NamedTuple):
    engine: ql.PricingEngine | None  # None too on a QuantLib that can't return it
    frozen: Results | None
    complaint: str  # what the witness said


def _frozen_results(instrument: ql.Instrument) -> Results:
    native: Any = next(base for base in type(instrument).__mro__ if base.__module__.startswith("QuantLib"))

    def provided(name: str) -> object:
        found = attempt(getattr(native, name), instrument) if hasattr(native, name) else None
        return None if isinstance(found, Failure) else found

    return {
        "value": attempt(native.NPV, instrument),
        "greeks": {name: provided(name) for name in _GREEKS},
        "error_estimate": provided("errorEstimate"),
        "additional_results": provided("additionalResults"),
    }


def take_over(instrument: ql.Instrument, known_frozen: bool, witness: ql.PricingEngine | None = None) -> NativeState:
    """Leaves the C++ object unfrozen and with no engine.

    The wheel doesn't say whether an instrument is frozen, but an unexpired one must be if it gives a value with no
    engine, or with a ``witness``: an engine that always fails.
    """
    unwrapped = wheel.unwrap(instrument)
    engine = _engine(unwrapped)
    _set_engine(unwrapped, witness and wheel.unwrap(witness))
    complaint = ""
    try:
        _value(unwrapped)
        is_frozen = known_frozen or not ql.Instrument.isExpired(instrument)
    except RuntimeError as error:
        complaint = str(error)
        is_frozen = "not provided" in complaint
    state = NativeState(engine, _frozen_results(instrument) if is_frozen else None, complaint)
    _unfreeze(unwrapped)
    _set_engine(unwrapped, None)  # or it would pass on the next change of date
    return state
