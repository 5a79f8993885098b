"""One instrument's link to its Python engine: the lazy, cached results."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.engine import OTHER_RESULTS, PricingEngine, delegate_of
from qlext._bridge.greek_table import GREEKS
from qlext._bridge.herald import Herald, notifications
from qlext._bridge.observe import Node, Setups, Source, Watch, clock, now, upstream
from qlext._bridge.terms import OptionTerms
from qlext._errors import NotProvidedError, PricingError
from qlext.formulas._arrays import Array, reals

_is_expired = wheel.method(ql.Instrument, "isExpired")
_forwards_all = ql.LazyObject.forwardsAllNotifications

# By name: "value", and what the engine's other methods gave. Any of them may be a `KeptError`.
Results = dict[str, Any]
# The moment up to which the results are known to hold, the results, and the engine's reading of the market. It is
# a bare tuple, since a named one would add a tenth to a reprice.
_Calculation = tuple[int, Results, Any]
_EXPIRED: Results = {"value": 0.0, "greeks": {}, "error_estimate": 0.0, "additional_results": {}}


_NOT_YET = Watch([clock()])  # it is of an earlier epoch than any attachment


def _bare_copy(error: Exception) -> Exception:
    """The same error without a traceback or a cause, which would keep their frames alive."""
    fresh = type(error).__new__(type(error), *error.args)
    fresh.args = error.args
    vars(fresh).update(vars(error))
    return fresh


@dataclasses.dataclass(frozen=True)
class KeptError:
    """An error met while freezing, kept for whoever asks for that result."""

    error: Exception

    def raise_again(self) -> NoReturn:
        raise _bare_copy(self.error)


def attempt(call: Callable[..., Any], *arguments: object) -> Any:
    try:
        return call(*arguments)
    except Exception as error:
        return KeptError(_bare_copy(error))


class Attachment:
    """``engine`` is a native one, or ``None``, only while frozen results wait to be handed back to it.

    Attributes:
        terms: None for a basket that had expired when it was attached. It is read if the date goes back.
        held: The results while it is frozen, and otherwise None.
    """

    def __init__(
        self, instrument: ql.Instrument, engine: Any, terms: Any, inputs: Sequence[Node], held: Results | None
    ) -> None:
        self.engine, self.terms, self.held = engine, terms, held
        self.is_python = isinstance(engine, PricingEngine)
        self._root: Any = delegate_of(engine) if self.is_python else clock()
        self._inputs = inputs
        self._unwrapped = wheel.unwrap(instrument)
        self._expires_natively = type(instrument).isExpired is ql.Instrument.isExpired
        self._herald = Herald(instrument, always=_forwards_all())
        self._watch = _NOT_YET
        self._latest: _Calculation | None = None  # replaced whole, so that no signal or thread leaves it half made
        if self._herald.always and held is None:
            self._herald.arm(self._rewatch())

    @property
    def frozen(self) -> bool:
        return self.held is not None

    def upstream(self) -> list[Node]:
        return upstream([self._root, *self._inputs])

    def _is_priced_here(self, node: Node) -> bool:
        """An engine may hold instruments that it prices. To follow them would be to follow itself, without end."""
        if type(node) is not Source or node.instrument is None:
            return False
        other = getattr(node.instrument(), "_attachment", None)
        return other is not None and other.is_python and other._root in upstream([self._root])

    def _rewatch(self) -> Watch:
        self._watch = Watch([self._root, *self._inputs], self._is_priced_here)
        return self._watch

    def retire(self) -> bool:
        """Stop telling the instrument's observers, and say whether they were waiting to be told."""
        was_armed = bool(self._herald.armed)
        self._herald.armed.clear()
        return was_armed

    def live_terms(self, instrument: ql.Instrument) -> Any:
        """The terms of an instrument that is known to be unexpired."""
        if self.terms is None:
            self.terms = instrument._read_terms(self.engine)
        return self.terms

    def current(self, instrument: ql.Instrument) -> _Calculation:
        """The frozen results, or else the latest if they still hold, or else new ones."""
        if self.held is not None:
            if instrument.isExpired():
                self.held = _EXPIRED
            return 0, self.held, None
        latest = self._latest
        if latest is None or not self._herald.armed:  # once told, observers hear again only after a calculation
            return self._calculate(instrument)
        if self._watch.polled:
            self._watch.poll()
        if (moment := now()) != latest[0]:
            if self._watch.has_changed_since(latest[0]):
                return self._calculate(instrument)
            self._latest = moment, latest[1], latest[2]
        return latest

    def _calculate(self, instrument: ql.Instrument) -> _Calculation:
        watch = self._watch if self._watch.epoch is Setups.epoch else self._rewatch()
        if watch.polled:
            watch.poll()
        moment = now()  # before the market is read, so that a tick in the middle leaves the results out of date
        self._latest = None
        try:
            if _is_expired(self._unwrapped) if self._expires_natively else instrument.isExpired():
                results, reading = _EXPIRED, None
            else:
                root, terms = self._root, self.terms or self.live_terms(instrument)
                shortcut = root.shortcut if type(terms) is OptionTerms else None
                value, reading = shortcut(terms) if shortcut else root.price(self.engine, terms)
                is_finite = type(value) is float and value - value == 0.0
                results = {"value": value if is_finite else self._number("the value", value)}
        finally:  # as in QuantLib, observers hear of the next change after a failure too
            if watch.epoch is not Setups.epoch:
                watch = self._rewatch()
            self._herald.arm(watch)
        self._latest = latest = moment, results, reading
        if moment != now() and watch.has_changed_since(moment):
            self._herald.catch_up()
        return latest

    def _number(self, name: str, value: object) -> float:
        source = f"{name} from {type(self.engine).__name__}"
        if not isinstance(value, numbers.Real):
            raise wrong_type(source, value, "a real number")
        if not math.isfinite(value):
            raise PricingError(f"{source} is {value}; check the market data and the engine's inputs")
        return float(value)

    def _provided(self, name: str, value: object) -> float:
        if value is None:
            raise NotProvidedError(f"{name} not provided by {type(self.engine).__name__} for this option")
        return self._number(name, value)

    def _result(self, results: Results, reading: Any, method: str) -> Any:
        """What the engine's ``method`` gives, worked out once for each calculation."""
        if method not in results and type(results["value"]) is not KeptError:
            results[method] = self._root.result(self.engine, method, self.terms, reading)
        found = results["value"] if type(results["value"]) is KeptError else results[method]
        if type(found) is KeptError:
            found.raise_again()
        return found

    def greek(self, instrument: ql.Instrument, name: str) -> float:
        _, results, reading = self.current(instrument)
        greeks = results.get("greeks")
        if type(greeks) is not dict:
            greeks = self._result(results, reading, "greeks") or {}
        value = greeks.get(name)
        if type(value) is float and value - value == 0.0:
            return value
        return 0.0 if results is _EXPIRED else self._provided(name, value)

    def array(self, instrument: ql.Instrument, name: str) -> Array:
        _, results, reading = self.current(instrument)
        if results is _EXPIRED:
            processes = getattr(self.engine, "processes", ())  # one process, or one futures curve, is one leg
            count = len(self.terms.weights) if self.terms else len(processes) if isinstance(processes, Sequence) else 1
            return np.zeros(count if GREEKS[name].shape == "vector" else (count, count))
        found = (self._result(results, reading, "greeks") or {}).get(name)
        if found is None:
            self._provided(name, None)
        return reals(f"{name} from {type(self.engine).__name__}", np.asarray(found)).astype(float)

    def error_estimate(self, instrument: ql.Instrument) -> float:
        return self._provided("error estimate", self._result(*self.current(instrument)[1:], "error_estimate"))

    def additional_results(self, instrument: ql.Instrument) -> dict[str, Any]:
        return _copy(dict(self._result(*self.current(instrument)[1:], "additional_results") or {}))

    def _every_result(self, instrument: ql.Instrument) -> Results:
        """They are worked out now, since the market that the lazy ones need may be gone later."""
        _, results, reading = self.current(instrument)
        if results is _EXPIRED:
            return results
        return results | {method: attempt(self._result, results, reading, method) for method in OTHER_RESULTS}

    def freeze(self, instrument: ql.Instrument) -> None:
        if self.held is None:
            results = attempt(self._every_result, instrument)
            self.held = {"value": results} if type(results) is KeptError else results
            self.retire()

    def unfreeze(self, instrument: ql.Instrument) -> None:
        if self.held is not None:
            self._herald.arm(self._rewatch())
            self.held = None
            notify(instrument)

    def _forget(self) -> None:
        """Drop the results and whatever the engine has kept, for changes that QuantLib didn't announce."""
        self._latest = None
        for node in self.upstream():
            node.forget()

    def deep_update(self) -> None:
        self._forget()
        self._herald.catch_up()

    def recalculate(self, instrument: ql.Instrument) -> None:
        held = self.held
        self._forget()
        try:
            self.held = None
            if held is None:
                self.current(instrument)
            else:
                held = self._every_result(instrument)
        finally:
            self.held = held
            if held is not None:
                self.retire()
            notify(instrument)


def notify(instrument: ql.Instrument) -> None:
    """Tell the instrument's observers now."""
    next(notifications(instrument))


def _copy(value: Any) -> Any:
    """Copy the containers, so that a caller's edits don't reach the cache. QuantLib objects can't be copied."""
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    if type(value) is list:
        return [_copy(item) for item in value]
    return value if hasattr(value, "this") else copy.copy(value)
