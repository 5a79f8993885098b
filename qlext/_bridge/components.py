"""An option inside a ``ql.CompositeInstrument``, after `install`. It may be given a Python engine at any time."""

import weakref

import QuantLib as ql

from qlext._bridge import wheel

_ATTRIBUTE = "_qlext_component"
_native_value = wheel.method(ql.Instrument, "NPV")


class Component:
    """C++ holds this where the garbage collector can't see it.

    So it keeps the option's Python object alive only while the price needs that, and otherwise just the C++ object, as
    a composite always does.
    """

    def __init__(self, instrument: ql.Instrument) -> None:
        self._unwrapped = wheel.unwrap(instrument)
        self.kept: ql.Instrument | None = None

    def value(self) -> float:
        kept = self.kept
        return _native_value(self._unwrapped) if kept is None else kept.NPV()


def component_of(instrument: ql.Instrument) -> Component | None:
    """The one that composites hold for it, if any still does."""
    reference = getattr(instrument, _ATTRIBUTE, None)
    return reference and reference()


def as_component(instrument: ql.Instrument) -> Component:
    component = component_of(instrument) or Component(instrument)
    setattr(instrument, _ATTRIBUTE, weakref.ref(component))
    return component
