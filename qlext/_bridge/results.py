"""One instrument's link to its Python engine: the lazy, cached results."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.engine import PricingEngine, node_of, observe_attributes, price_of
from qlext._bridge.observe import Node, Pending, Section, clock
from qlext._errors import NotProvidedError, PricingError
from qlext.formulas._arrays import Array, reals

_freeze, _unfreeze, _is_expired = (wheel.method(ql.Instrument, name) for name in ("freeze", "unfreeze", "isExpired"))
_forwards_all = ql.LazyObject.forwardsAllNotifications
_NONE: Mapping[str, float] = {}

# By name: "value", and what the engine's other methods gave. Any of them may be a `Failure`.
Results = dict[str, Any]
_LAZY = ("greeks", "error_estimate", "additional_results")
_EXPIRED: Results = {"value": 0.0, "greeks": {}, "error_estimate": 0.0, "additional_results": {}}
# For a built-in engine's lazy methods, the form that also takes the reading behind the value.
FROM_READING: dict[object, Callable[[Any, Any, Any], Any]] = {}


@dataclasses.dataclass(frozen=True)
class Failure:
    """An error met while freezing, kept for whoever asks for that result."""

    error: Exception


def attempt(call: Callable[..., Any], *arguments: object) -> Any:
    try:
        return call(*arguments)
    except Exception as error:
        return Failure(error.with_traceback(None))


class Attachment(Node):
    """Armed while a native instrument would count as calculated, or as failed.

    ``engine`` is a native one, or ``None``, only while frozen results wait to be handed back to it.
    """

    def __init__(self, instrument: ql.Instrument, engine: Any, terms: Any, inputs: Iterable[Node]) -> None:
        self.is_python = isinstance(engine, PricingEngine)
        if self.is_python:
            observe_attributes(engine, instrument)
            self._price = price_of(engine)
        self._reading: Any = None  # of the market that gave the value, from which the other results come too
        super().__init__([node_of(engine) if self.is_python else clock(), *inputs])
        self.engine = engine
        self.terms = terms  # None for a basket that had expired, since those can't be read
        self.results: Results = {}
        self.frozen = False
        self.is_current = False  # whether the results are today's market's
        # The results again, while they can be handed out without any check.
        self.value: float | None = None
        self.greeks: Mapping[str, float] = _NONE
        self._unwrapped = wheel.unwrap(instrument)
        self._expires_natively = type(instrument).isExpired is ql.Instrument.isExpired
        self._forwards_all = _forwards_all()
        self._sections: list[Section] = []
        if self._forwards_all:
            self.arm()

    def forget(self, pending: Pending) -> None:
        self.is_current, self.value, self.greeks = False, None, _NONE
        if self._forwards_all:
            pending.append(self.arm)
        if not self.frozen:
            pending.append(self.notify)

    def notify(self) -> None:
        """Tell the instrument's own observers. Unfreezing is the one way in that the wheel leaves open."""
        _freeze(self._unwrapped)
        _unfreeze(self._unwrapped)

    def hold(self, results: Results) -> None:
        """Start frozen, on another engine's results."""
        self.results, self.frozen = results, True

    def live_terms(self, instrument: ql.Instrument) -> Any:
        """The terms of an instrument that is known to be unexpired."""
        if self.terms is None:
            self.terms = instrument._read_terms(self.engine)
        return self.terms

    def npv(self, instrument: ql.Instrument) -> float:
        if Section.alive and not self.frozen:
            if not self.is_current:
                self._sections = [node for node in self.upstream() if isinstance(node, Section)]
            for section in self._sections:
                section.poll()
        if not self.is_current:
            if _is_expired(self._unwrapped) if self._expires_natively else instrument.isExpired():
                self.results, self.is_current = _EXPIRED, True
                self.arm()
            elif not self.frozen:
                try:
                    value, self._reading = self._price(self.terms or self.live_terms(instrument))
                    if type(value) is not float or value - value != 0.0:
                        value = self._number("the value", value)
                    self.results, self.is_current = {"value": value}, True
                finally:
                    self.arm()
                if not self._sections:
                    self.value = value
                return value
        value = self.results["value"]
        if type(value) is Failure:
            raise value.error
        if self.is_current and not self._sections:
            self.value = value
        return value

    def _number(self, name: str, value: object) -> float:
        source = f"{name} from {type(self.engine).__name__}"
        if not isinstance(value, numbers.Real):
            raise wrong_type(source, value, "a real number")
        if not math.isfinite(value):
            raise PricingError(f"{source} is {value}; check the market data and the engine's inputs")
        return float(value)

    def _provided(self, name: str, value: object) -> float:
        if self.results is _EXPIRED:
            return 0.0
        if value is None:
            raise NotProvidedError(f"{name} not provided by {type(self.engine).__name__} for this option")
        return self._number(name, value)

    def _lazy(self, instrument: ql.Instrument, method: str) -> Any:
        """What the engine's ``method`` gives, worked out once per market state."""
        if self.value is None:
            self.npv(instrument)
        results = self.results
        if method not in results:
            give = getattr(self.engine, method)
            if self._reading is not None and (lean := FROM_READING.get(getattr(give, "__func__", None))):
                results[method] = lean(give.__self__, self.terms, self._reading)
            else:
                results[method] = give(self.terms)
        if type(results[method]) is Failure:
            raise results[method].error
        return results[method]

    def greek(self, instrument: ql.Instrument, name: str) -> float:
        greeks = self._lazy(instrument, "greeks") or _NONE
        if self.value is not None and type(greeks) is dict:
            self.greeks = greeks
        return self._provided(name, greeks.get(name))

    def array(self, instrument: ql.Instrument, name: str) -> Array:
        found = (self._lazy(instrument, "greeks") or _NONE).get(name)
        if self.results is _EXPIRED:
            count = len(self.terms.weights if self.terms else getattr(self.engine, "processes", ()))
            return np.zeros(count if name in ("deltas", "vegas") else (count, count))
        if found is None:
            self._provided(name, None)
        return reals(f"{name} from {type(self.engine).__name__}", np.asarray(found)).astype(float)

    def error_estimate(self, instrument: ql.Instrument) -> float:
        return self._provided("error estimate", self._lazy(instrument, "error_estimate"))

    def additional_results(self, instrument: ql.Instrument) -> dict[str, Any]:
        return _copy(dict(self._lazy(instrument, "additional_results") or {}))

    def freeze(self, instrument: ql.Instrument) -> None:
        """Work out every result now, since the market that the lazy ones need may be gone later."""
        if not self.frozen:
            results = {"value": attempt(self.npv, instrument)}
            if type(results["value"]) is not Failure:
                results |= {method: attempt(self._lazy, instrument, method) for method in _LAZY}
            self.results, self.frozen = self.results if self.results is _EXPIRED else results, True

    def unfreeze(self) -> None:
        if self.frozen:
            self.frozen = False
            self.notify()

    def forget_upstream(self) -> None:
        """Drop whatever the engine has kept, for changes that QuantLib didn't announce."""
        for node in self.upstream():
            node.forget([])

    def recalculate(self, instrument: ql.Instrument) -> None:
        frozen, held = self.frozen, self.results
        self.frozen, self.is_current, self.value, self.greeks = False, False, None, _NONE
        self.forget_upstream()
        try:
            self.npv(instrument)
            if frozen:
                self.freeze(instrument)
        finally:
            if frozen and not self.frozen:
                self.hold(held)
            self.notify()


def _copy(value: Any) -> Any:
    """Copy the containers, so that a caller's edits don't reach the cache. QuantLib objects can't be copied."""
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if type(value) is list:
        return [_copy(item) for item in value]
    return value if hasattr(value, "this") else copy.copy(value)
