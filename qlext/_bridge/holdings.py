"""Finds the QuantLib objects that a model holds, wherever it keeps them."""

import contextlib
import gc
import sys
import types
import weakref
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

_LIBRARIES = {*sys.stdlib_module_names, "QuantLib", "numba", "numpy", "pandas", "qlext", "scipy"}


def is_observable(value: object) -> bool:
    return isinstance(value, ql.Observable) or hasattr(type(value), "asObservable")


def _is_users(module: object) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _globals_used(namespace: dict[str, object], names: set[str], seen: set[int]) -> Iterator[object]:
    seen.add(id(namespace))
    for name in names & namespace.keys():
        value = namespace[name]
        if not isinstance(value, types.ModuleType):
            yield value
        elif _is_users(value.__name__) and id(vars(value)) not in seen:
            yield from _globals_used(vars(value), names, seen)


def _parts(value: object) -> list[object]:
    """What ``value`` refers to. The libraries' own classes and globals hold no market data, and are left out."""
    if isinstance(value, types.FrameType):
        return []
    if isinstance(value, types.ModuleType):
        is_users = _is_users(value.__name__)
        return [part for part in vars(value).values() if is_users and not isinstance(part, types.ModuleType | dict)]
    if isinstance(value, weakref.ref):
        return [value()]
    if type(value).__module__.startswith("QuantLib") and type(value).__name__.endswith(("Vector", "Leg")):
        return list(value)  # type: ignore[call-overload]
    if isinstance(value, type):
        return [*vars(value).values(), *value.__bases__] if _is_users(value.__module__) else []
    if isinstance(value, types.FunctionType):
        own: list[object] = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if _is_users(value.__globals__.get("__name__")):
            own += _globals_used(value.__globals__, _names(value.__code__), set())
        return own
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.hasobject else []
    return gc.get_referents(value)


def observables_in(model: object) -> list[object]:
    """Through attributes, slots, containers, classes, closures, and the globals that its methods name."""
    found, seen, waiting = [], {}, [model]
    while waiting:
        value = waiting.pop()
        if type(value) in weakref.ProxyTypes:
            with contextlib.suppress(ReferenceError, AttributeError):
                waiting.append(value.__repr__.__self__)  # type: ignore[attr-defined]
            continue
        if id(value) in seen or isinstance(value, float | int | str):
            continue
        seen[id(value)] = value  # held, so that its id isn't reused
        if not is_observable(value):
            waiting += _parts(value)
        elif getattr(getattr(getattr(value, "_attachment", None), "engine", None), "model", None) is not model:
            found.append(value)  # unless it is an instrument that is priced under this very model
            if _is_users(type(value).__module__) and not isinstance(value, ql.Instrument):
                waiting += [vars(value), type(value)]
    return found
