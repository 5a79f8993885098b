"""Native QuantLib objects whose values come from Python, and the opt-in patches that use them."""

from collections.abc import Callable, Iterable
from typing import Any

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import ATTACHABLE, Attached, attach
from qlext._bridge.observe import Node, Pending, Source
from qlext._errors import warn


class _LiveValue(Node):
    def __init__(self, value: Callable[[], float], inputs: Iterable[Node]) -> None:
        super().__init__(inputs)
        self._value = value
        self.trigger = ql.SimpleQuote(0.0)

    def forget(self, pending: Pending) -> None:
        pending.append(lambda: self.trigger.setValue(self.trigger.value() + 1.0))

    def evaluate(self, _: float) -> float:
        try:
            return self._value()
        except Exception as error:  # C++ will say only "failed to call Python function"
            warn(f"a value that QuantLib asked of qlext failed: {error}", UserWarning)
            raise
        finally:
            self.arm()


def live_quote(value: Callable[[], float], *inputs: Node) -> ql.QuoteHandle:
    """A handle to a quote that calls ``value``, and notifies when one of ``inputs`` changes."""
    live = _LiveValue(value, inputs)
    return ql.QuoteHandle(ql.DerivedQuote(ql.QuoteHandle(live.trigger), live.evaluate))


class _NativeView(ql.Stock):
    def __init__(self, instrument: ql.Instrument) -> None:
        super().__init__(live_quote(lambda: instrument.NPV(), Source(instrument)))  # late: attach may change NPV
        self._instrument = instrument

    def NPV(self) -> float:
        self._instrument.NPV()  # any error is raised here, with its own type and message
        return super().NPV()

    def isExpired(self) -> bool:
        return self._instrument.isExpired()

    def __repr__(self) -> str:
        return f"as_native({self._instrument!r})"


def as_native(instrument: ql.Instrument) -> ql.Instrument:
    """A live ``ql.Instrument`` with the same value, for C++ consumers such as ``ql.CompositeInstrument``.

    It follows the market and any later change of engine, and keeps ``instrument`` alive.
    """
    if not isinstance(instrument, ql.Instrument):
        raise wrong_type("instrument", instrument, "a ql.Instrument")
    return _NativeView(instrument)


_originals: dict[tuple[type, str], Any] = {}


def _set_pricing_engine(original: Callable[..., None]) -> Callable[..., None]:
    def setPricingEngine(self: ql.Instrument, engine: PricingEngine | ql.PricingEngine) -> None:
        if isinstance(engine, PricingEngine):
            attach(self, engine)
        else:
            original(self, engine)

    return setPricingEngine


def _add_component(original: Callable[..., None]) -> Callable[..., None]:
    def add(self: ql.CompositeInstrument, instrument: ql.Instrument, multiplier: float = 1.0) -> None:
        # An option with a native engine is wrapped too, since it may be given a Python one later.
        wrapped = isinstance(instrument, (Attached, *ATTACHABLE))
        original(self, as_native(instrument) if wrapped else instrument, multiplier)

    return add


def install() -> None:
    """Let ``setPricingEngine`` and ``CompositeInstrument.add`` and ``subtract`` take qlext's objects.

    This patches those methods on QuantLib's Python classes, for the whole process, until `uninstall`.
    Calling it again does nothing.
    """
    for owner, name, patch in (
        (ql.Instrument, "setPricingEngine", _set_pricing_engine),
        (ql.CompositeInstrument, "add", _add_component),
        (ql.CompositeInstrument, "subtract", _add_component),
    ):
        if (owner, name) not in _originals:
            _originals[owner, name] = vars(owner)[name]
            setattr(owner, name, patch(_originals[owner, name]))


def uninstall() -> None:
    """Undo `install`. Instruments that already have a Python engine keep it."""
    while _originals:
        (owner, name), original = _originals.popitem()
        setattr(owner, name, original)
