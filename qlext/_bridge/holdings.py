"""Finds the QuantLib objects that an engine's attribute or a model holds."""

import contextlib
import dis
import gc
import types
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._bridge.ownership import is_users

# QuantLib's containers whose items can be observed.
_VECTORS = tuple(
    kind
    for name, kind in vars(ql).items()
    if isinstance(kind, type)
    and name.endswith(("Vector", "Leg"))
    and any(word in name for word in ("Process", "Quote", "Index", "Instrument", "Helper", "Section", "Pricer", "Leg"))
)
_SEQUENCES: Any = (list, tuple, set, frozenset, *_VECTORS)


def is_observable(value: object) -> bool:
    return isinstance(value, ql.Observable) or hasattr(type(value), "asObservable")


def is_model(value: object) -> bool:
    return hasattr(value, "characteristic_function") and not isinstance(value, type)


def items_of(value: Any) -> Iterable[object] | None:
    """What a container holds, or None if it isn't one."""
    if isinstance(value, _SEQUENCES):
        return value
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, np.ndarray) or (hasattr(value, "iloc") and not isinstance(value, type)):
        cells = np.asarray(value)
        return cells.ravel().tolist() if cells.dtype.hasobject else ()
    return None


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _globals_used(namespace: dict[str, object], names: set[str], seen: set[int]) -> Iterator[object]:
    seen.add(id(namespace))
    for name in names & namespace.keys():
        value = namespace[name]
        if not isinstance(value, types.ModuleType) or not is_users(value):
            yield value
        elif id(vars(value)) not in seen:
            yield from _globals_used(vars(value), names, seen)


def _parts(value: Any) -> list[object]:
    """What ``value`` refers to. The libraries' own classes and globals hold no market data, and are left out."""
    if isinstance(value, types.FrameType):
        return []
    if isinstance(value, types.ModuleType):
        parts = vars(value).values() if is_users(value) else ()
        return [part for part in parts if not isinstance(part, types.ModuleType | dict)]
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, type):
        return [*vars(value).values(), *value.__bases__] if is_users(value) else []
    if isinstance(value, types.FunctionType):
        own: list[object] = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if is_users(value):
            own += _globals_used(value.__globals__, _names(value.__code__), set())
        return own
    if isinstance(value, (np.ndarray, *_VECTORS)):
        return list(items_of(value) or ())
    if is_observable(value):  # a user's subclass of one may hold others
        return [vars(value), type(value)] if is_users(type(value)) and not isinstance(value, ql.Instrument) else []
    return gc.get_referents(value)


def _reachable(model: object) -> Iterator[object]:
    """Through attributes, slots, containers, classes, closures, and the globals that its methods name."""
    seen, waiting = {}, [model]
    while waiting:
        value = waiting.pop()
        if type(value) in weakref.ProxyTypes:
            with contextlib.suppress(ReferenceError, AttributeError):
                waiting.append(value.__repr__.__self__)  # type: ignore[attr-defined]
        elif id(value) not in seen and not isinstance(value, float | int | str):
            seen[id(value)] = value  # held, so that its id isn't reused
            yield value
            waiting += _parts(value)


def _is_priced_under(model: object, instrument: object) -> bool:
    engine = getattr(getattr(instrument, "_attachment", None), "engine", None)
    return getattr(engine, "model", None) is model


def observables_in(model: object) -> list[object]:
    return [value for value in _reachable(model) if is_observable(value) and not _is_priced_under(model, value)]


def _leads_to_quantlib(value: object) -> bool:
    if isinstance(value, types.FunctionType) and is_users(value):
        return any(instruction.opname == "IMPORT_NAME" for instruction in dis.get_instructions(value))
    kind = value if isinstance(value, type | types.FunctionType) else type(value)
    return value is ql or getattr(ql, kind.__name__, None) is kind


def can_read_market(model: object) -> bool:
    """Whether it holds or names anything of QuantLib's, or imports in a method, where that can't be seen."""
    return any(map(_leads_to_quantlib, _reachable(model)))
