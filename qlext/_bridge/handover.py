"""The results of an instrument under its native engine, for a Python engine to hold while it stays frozen."""

import QuantLib as ql

from qlext._bridge.greek_table import NUMBERS
from qlext._bridge.results import KeptError, Results, attempt

_CLASSES = (ql.VanillaOption, ql.MargrabeOption, ql.BasketOption, ql.Instrument)


def native_results(instrument: ql.Instrument) -> Results:
    native = next(kind for kind in _CLASSES if isinstance(instrument, kind))

    def provided(name: str) -> object:
        found = attempt(getattr(native, name), instrument) if hasattr(native, name) else None
        return None if isinstance(found, KeptError) else found

    return {
        "value": attempt(native.NPV, instrument),
        "greeks": {name: provided(name) for name in NUMBERS},
        "error_estimate": provided("errorEstimate"),
        "additional_results": provided("additionalResults"),
    }
