"""Native QuantLib objects whose values come from Python, and the opt-in patches that use them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.attached import Attached
from qlext._bridge.components import as_component
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import ATTACHABLE, AttachedInstrument, attach, needs_python
from qlext._bridge.observe import Source, is_since, last_change, now
from qlext._errors import warn

_TRIES = 3  # for a value from one state of the market, while another thread moves it


def live_quote(value: Callable[[], float], *watched: Any) -> ql.QuoteHandle:
    """A handle to a quote that calls ``value``, and notifies when one of ``watched`` does."""
    source = Source(*watched)

    def evaluate(_: float) -> float:
        try:
            for _ in range(_TRIES):  # C++ keeps what this gives, even if it was told of a change on the way
                moment, found = now(), value()
                if not is_since(last_change(source.counter), moment):
                    break
            return found
        except Exception as error:  # C++ will say only "failed to call Python function"
            warn(f"a value that QuantLib asked of qlext failed: {error}", UserWarning)
            raise

    return ql.QuoteHandle(ql.DerivedQuote(ql.QuoteHandle(source.quote), evaluate))


class _NativeView(ql.Stock):
    def __init__(self, instrument: ql.Instrument) -> None:
        super().__init__(live_quote(lambda: instrument.NPV(), instrument))  # late: attach may change NPV
        self._instrument = instrument

    def NPV(self) -> float:
        self._instrument.NPV()  # any error is raised here, with its own type and message
        return super().NPV()

    def isExpired(self) -> bool:
        return self._instrument.isExpired()

    def __repr__(self) -> str:
        return f"as_native({self._instrument!r})"


def as_native(instrument: ql.Instrument | AttachedInstrument) -> ql.Instrument:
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
        if isinstance(instrument, (Attached, *ATTACHABLE)):
            component = as_component(instrument)
            component.kept = instrument if needs_python(instrument) else None
            instrument = ql.Stock(live_quote(component.value, instrument))
        original(self, instrument, multiplier)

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
