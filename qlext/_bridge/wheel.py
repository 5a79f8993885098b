"""The fast way to call the QuantLib wheel.

Nine tenths of an ordinary call is SWIG finding the pointers inside its arguments. The extension module's own
functions take those pointers as they are, and still check their types. So call ``method(owner, name)`` on
arguments that have been through `unwrap`. Where the installed wheel differs, both fall back on the ordinary call.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

import QuantLib as ql

Unwrapped = Any


def _extension() -> Any:
    """The extension module, if it takes bare pointers."""
    try:
        module = ql._QuantLib
        handle = ql.QuoteHandle(ql.SimpleQuote(2.0))
        return module if module.QuoteHandle_value(handle.this) == ql.QuoteHandle.value(handle.this) == 2.0 else None
    except (AttributeError, TypeError):
        return None


_EXTENSION = _extension()
unwrap: Callable[[Any], Unwrapped] = operator.attrgetter("this") if _EXTENSION else lambda value: value


def method(owner: type, name: str) -> Callable[..., Any]:
    """``owner.name``, for unwrapped arguments."""
    definer = next(base for base in owner.__mro__ if name in vars(base))
    return getattr(_EXTENSION, f"{definer.__name__}_{name}", getattr(owner, name))


def as_observable(value: Any) -> ql.Observable:
    return value if isinstance(value, ql.Observable) else value.asObservable()


def address(value: Any) -> int:
    """Identifies an observable or a handle, since the wheel makes a new, unequal proxy each time it returns one.

    Every observable is wrapped as a pointer to a ``shared_ptr``, whose first word is the object's address.
    """
    observable = as_observable(value)
    return ctypes.c_size_t.from_address(int(observable.this)).value


class Identity:
    """Equal for the same C++ object. It keeps the object alive, so that its address can't be reused."""

    def __init__(self, value: ql.Observable) -> None:
        self._value, self._address = value, address(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other._address == self._address


def dynamic_class(value: ql.Observable) -> int:
    """Identifies the C++ class behind a proxy of a base class. An object's first word is its class's method table."""
    return ctypes.c_size_t.from_address(address(value)).value


CAN_DEFER = hasattr(ql, "ObservableSettings")
_UPDATES = None
if CAN_DEFER:
    _UPDATES = unwrap(ql.ObservableSettings.instance())
    _are_enabled, _disable, _enable = (
        method(ql.ObservableSettings, name) for name in ("updatesEnabled", "disableUpdates", "enableUpdates")
    )


def updates_are_enabled() -> bool:
    return _UPDATES is None or _are_enabled(_UPDATES)


class deferred_updates:
    """Observers hear only when the block ends, on a QuantLib that can make them wait."""

    def __enter__(self) -> None:
        self._defers = _UPDATES is not None and _are_enabled(_UPDATES)
        if self._defers:
            _disable(_UPDATES, True)

    def __exit__(self, *error: object) -> None:
        if self._defers:
            _enable(_UPDATES)
