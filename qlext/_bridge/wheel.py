"""Everything that depends on how the QuantLib wheel is built: fast calls, and reads of C++ memory.

Nine tenths of an ordinary call is SWIG finding the pointers inside its arguments. The extension module's own
functions take those pointers as they are, and still check their types. So call ``method(owner, name)`` on
arguments that have been through `unwrap`. Where the installed wheel differs, both fall back on the ordinary call.

The wheel has no accessor for an object's identity or class, for whether an instrument is frozen, or for a basket's
weights. Those are read from C++ memory through ctypes, which is never written to. The layout is checked on sample
objects at import.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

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


def updates_are_enabled() -> bool:
    return not hasattr(ql, "ObservableSettings") or ql.ObservableSettings.instance().updatesEnabled()


def _word(location: int) -> int:
    return ctypes.c_size_t.from_address(location).value


def _pointee(proxy: Any) -> int:
    """A proxy wraps a pointer to a ``shared_ptr``, whose first word is the object's address."""
    return _word(int(proxy.this))


def address(value: Any) -> int:
    """Identifies an observable or a handle, since the wheel makes a new, unequal proxy each time it returns one."""
    return _pointee(as_observable(value))


class Identity:
    """Equal for the same C++ object. It keeps the object alive, so that its address can't be reused."""

    def __init__(self, value: ql.Observable) -> None:
        self._value, self._address = value, address(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other._address == self._address


def dynamic_class(value: ql.Observable | ql.Payoff) -> int:
    """Identifies the C++ class behind a proxy of a base class. An object's first word is its class's method table."""
    return _word(_pointee(value))


class _Layout(NamedTuple):
    """Where private members are, in bytes from the start of their objects."""

    frozen: int  # a bool in every instrument
    weights: int  # a pointer and then a count, in an AverageBasketPayoff
    quantities: int  # two ints in a MargrabeOption


_WORD, _INT = ctypes.sizeof(ctypes.c_size_t), ctypes.sizeof(ctypes.c_int)
_FLAG_BYTES = 3 * _WORD  # a lazy object's flags come first, after its method table
_MARGRABE_BYTES = 128 * _WORD  # the search stops at the quantities, which are about 23 words in


def _require_layout(holds: bool, what: str) -> None:
    if not holds:
        raise ImportError(
            f"qlext reads {what} from QuantLib's C++ memory, and this build of QuantLib {ql.__version__} has another "
            "layout; install QuantLib 1.36 to 1.44 from its standard wheel"
        )


def _check_addresses() -> None:
    """This comes first, since every other read follows one of these addresses."""
    quote, other = ql.SimpleQuote(1.0), ql.SimpleQuote(1.0)
    returned = ql.QuoteHandle(quote).currentLink()
    is_identity = address(quote) == address(returned) != address(other)
    _require_layout(is_identity and address(quote) > 0 and address(quote) % _WORD == 0, "an object's address")
    derived = ql.DerivedQuote(ql.QuoteHandle(quote), abs)
    _require_layout(dynamic_class(returned) == dynamic_class(other) != dynamic_class(derived), "an object's class")


def _find_frozen(instruments: list[ql.Instrument]) -> int:
    """The one byte that freezing changes, which must be the same in each kind of instrument."""
    changed = []
    for instrument in instruments:
        before = ctypes.string_at(_pointee(instrument), _FLAG_BYTES)
        instrument.freeze()
        after = ctypes.string_at(_pointee(instrument), _FLAG_BYTES)
        changed += [offset for offset in range(_FLAG_BYTES) if (before[offset], after[offset]) == (0, 1)]
    _require_layout(len(changed) == len(instruments) and len(set(changed)) == 1, "whether an instrument is frozen")
    return changed[0]


def _read_array(location: int) -> tuple[float, ...]:
    count = _word(location + _WORD)
    return tuple((ctypes.c_double * count).from_address(_word(location))) if count else ()


def _read_pair(location: int) -> tuple[int, ...]:
    return tuple((ctypes.c_int * 2).from_address(location))


def _find_layout() -> _Layout:
    _check_addresses()
    plain, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 1.0), ql.EuropeanExercise(ql.Date.maxDate())
    sample_weights, sample_quantities = (0.5, -2.0, 3.0), (1_234_567, 7_654_321)
    basket = ql.BasketOption(ql.AverageBasketPayoff(plain, ql.Array(sample_weights)), exercise)
    margrabe = ql.MargrabeOption(*sample_quantities, exercise)

    weights = 3 * _WORD  # after the method table, and the inner payoff's shared_ptr
    location = _pointee(basket.payoff()) + weights
    has_count = _word(location + _WORD) == len(sample_weights)
    _require_layout(has_count and _read_array(location) == sample_weights, "a basket's weights")

    offsets = range(0, _MARGRABE_BYTES, _INT)
    quantities = next((offset for offset in offsets if _read_pair(_pointee(margrabe) + offset) == sample_quantities), 0)
    _require_layout(quantities > 0, "a Margrabe option's quantities")

    others = [ql.VanillaOption(plain, exercise), ql.EuropeanOption(plain, exercise), ql.Stock(ql.QuoteHandle())]
    return _Layout(_find_frozen([basket, margrabe, *others]), weights, quantities)


_LAYOUT = _find_layout()


def is_frozen(instrument: ql.Instrument) -> bool:
    """Whether the C++ object is, for the kinds of instrument that take a Python engine."""
    return ctypes.c_bool.from_address(_pointee(instrument) + _LAYOUT.frozen).value


def basket_weights(payoff: ql.Payoff) -> tuple[float, ...]:
    """The caller must have found, by `dynamic_class`, that it is a ``ql.AverageBasketPayoff``."""
    return _read_array(_pointee(payoff) + _LAYOUT.weights)


def margrabe_quantities(option: ql.MargrabeOption) -> tuple[int, ...]:
    return _read_pair(_pointee(option) + _LAYOUT.quantities)
