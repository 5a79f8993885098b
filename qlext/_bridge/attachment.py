"""One instrument's link to its Python engine: the lazy, cached results."""

import copy
import dataclasses
import math
import numbers
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import QuantLib as ql

from qlext._bridge.engine import PricingEngine
from qlext._bridge.observe import Node, Pending, clock
from qlext._errors import NotProvidedError, PricingError, wrong_type

_freeze, _unfreeze = ql.LazyObject.freeze, ql.LazyObject.unfreeze
_NONE: Mapping[str, float] = {}
_LAZY = ("greeks", "error_estimate", "additional_results")


@dataclasses.dataclass(frozen=True)
class _Failure:
    """An error met while freezing, kept for whoever asks for that result."""

    error: Exception


class Attachment(Node):
    def __init__(self, instrument: Any, engine: PricingEngine, terms: Any, inputs: Iterable[Node]) -> None:
        super().__init__([engine._node, clock(), *inputs])
        self.engine = engine
        self.terms = terms  # None for a basket that had expired, since those can't be read
        self.value: float | None = None
        self.greeks: Mapping[str, float] = _NONE  # the current Greeks, once known to be finite floats
        self.frozen = False
        self._instrument = weakref.ref(instrument)
        self._expired = False
        self._results: dict[str, Any] = {}

    def forget(self, pending: Pending) -> None:
        if not self.frozen:
            self.value, self.greeks = None, _NONE
            pending.append(self.notify)

    def notify(self) -> None:
        """Tell the instrument's own observers. Unfreezing is the one way in that the wheel leaves open."""
        instrument = self._instrument()
        if instrument is not None:
            _freeze(instrument)
            _unfreeze(instrument)

    def live_terms(self, instrument: Any) -> Any:
        """The terms of an instrument that is known to be unexpired."""
        if self.terms is None:
            self.terms = instrument._read_terms(self.engine)
        return self.terms

    def calculate(self, instrument: Any) -> float:
        if "failure" in self._results and self.frozen:
            raise self._results["failure"].error
        self.value, self.greeks, self._results = None, _NONE, {}
        self._expired = instrument.isExpired()
        value = 0.0
        if not self._expired:
            value = self.engine.calculate(self.terms or self.live_terms(instrument))
            if type(value) is not float or value - value != 0.0:
                value = self._number("the value", value)
        self.arm()
        self.value = value
        return value

    def _number(self, name: str, value: Any) -> float:
        source = f"{name} from {type(self.engine).__name__}"
        if not isinstance(value, numbers.Real):
            raise wrong_type(source, value, "a real number")
        if not math.isfinite(value):
            raise PricingError(f"{source} is {value}; check the market data and the engine's inputs")
        return float(value)

    def _lazy(self, instrument: Any, method: str) -> Any:
        """What the engine's ``method`` gives, worked out once per market state. None once expired."""
        if self.value is None:
            self.calculate(instrument)
        results = self._results
        if method not in results:
            results[method] = None if self._expired else getattr(self.engine, method)(self.terms)
        if type(results[method]) is _Failure:
            raise results[method].error
        return results[method]

    def _provided(self, name: str, value: Any) -> float:
        if self._expired:
            return 0.0
        if value is None:
            raise NotProvidedError(f"{name} not provided by {type(self.engine).__name__} for this option")
        return value if type(value) is float and value - value == 0.0 else self._number(name, value)

    def greek(self, instrument: Any, name: str) -> float:
        greeks = self._lazy(instrument, "greeks") or _NONE
        if self.engine._is_builtin and self.value is not None and type(total := sum(greeks.values())) is float:
            self.greeks = greeks if total - total == 0.0 else _NONE
        return self._provided(name, greeks.get(name))

    def error_estimate(self, instrument: Any) -> float:
        return self._provided("error estimate", self._lazy(instrument, "error_estimate"))

    def additional_results(self, instrument: Any) -> dict[str, Any]:
        return _copy(dict(self._lazy(instrument, "additional_results") or {}))

    def freeze(self, instrument: Any) -> None:
        """Work out every result now, since the market that the lazy ones need may be gone later."""
        if self.frozen:
            return
        for method in _LAZY:
            try:
                self._lazy(instrument, method)
            except Exception as error:
                failure = _Failure(error.with_traceback(None))
                self._results["failure" if self.value is None else method] = failure
        self.frozen = True

    def unfreeze(self) -> None:
        if self.frozen:
            self.frozen = False
            if not self.armed:  # the market moved meanwhile
                self.value, self.greeks = None, _NONE
            self.notify()

    def recalculate(self, instrument: Any) -> None:
        frozen, self.frozen = self.frozen, False
        self.forget_upstream()
        try:
            self.calculate(instrument)
        finally:
            if frozen:
                self.freeze(instrument)
            self.notify()


def _copy(value: Any) -> Any:
    """Copy the containers, so that a caller's edits don't reach the cache. QuantLib objects can't be copied."""
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if type(value) is list:
        return [_copy(item) for item in value]
    return value if hasattr(value, "this") else copy.copy(value)
