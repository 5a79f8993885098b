"""Compiles the kernels with numba on first use, or hands them back unchanged."""

import functools
import hashlib
import importlib.util
import os
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from qlext._errors import warn

KernelFunction = TypeVar("KernelFunction", bound=Callable[..., Any])

_helpers: list[tuple[Callable[..., Any], dict[str, Any]]] = []
_lock = threading.RLock()
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def options(*, sums: bool = False) -> dict[str, Any]:
    """numba's, for a `kernel`."""
    reorder = {"fastmath": {"contract", "reassoc", "nsz"}} if sums else {}
    return {**_OPTIONS, "forceinline": True, **reorder}


def kernel(*, sums: bool = False) -> Callable[[KernelFunction], KernelFunction]:
    """Mark a function as callable from compiled code.

    It is always inlined. Otherwise a process that compiles and one that loads the cache link to differently
    optimised copies, and disagree in the last bit. ``sums`` lets the compiler reorder this function's own
    additions, without which a summing loop can't use vector instructions.
    """

    def mark(function: KernelFunction) -> KernelFunction:
        _helpers.append((function, options(sums=sums)))
        return function

    return mark


@functools.cache
def _numba() -> Any:
    if os.environ.get("QLEXT_NUMBA") == "0" or importlib.util.find_spec("numba") is None:
        return None
    try:
        import numba
    except ImportError as error:
        warn(f"numba is installed but doesn't import ({error}); qlext runs in plain Python", UserWarning)
        return None
    if numba.config.DISABLE_JIT:
        return None
    from qlext.formulas._kernels import compiled_lanes, vector_math

    vector_math.install()
    compiled_lanes.install()
    return numba


@functools.cache
def is_compiled() -> bool:
    with _lock:
        return _numba() is not None


@functools.cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


def _compile(function: Any, signature: str) -> Any:
    numba = _numba()
    while _helpers:
        helper, its_options = _helpers.pop()
        numba.extending.register_jitable(**its_options)(helper)
    # numba's cache watches only the entry point's own file. The digest in the name makes it watch them all.
    twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__name__}_{_source_digest()}"
    column = numba.types.Array(numba.float64, 1, "A", readonly=True)
    kinds = {"f": numba.float64, "i": numba.int64, "o": numba.float64[:, :]}
    kinds |= {"c": numba.types.UniTuple(column, 9), "C": numba.types.UniTuple(column, 13)}
    kinds |= {"v": numba.float64[::1], "m": numba.float64[:, ::1], "n": numba.int64[::1]}
    arguments = tuple(kinds[letter] for letter in signature)
    try:
        return numba.njit(arguments, cache=True, nogil=True, **_OPTIONS)(twin)
    except (RuntimeError, OSError):  # nowhere to write the cache
        return numba.njit(arguments, nogil=True, **_OPTIONS)(twin)


class Entry:
    """A kernel that Python calls, as ``entry.call(...)``.

    ``signature`` has a letter per argument: ``f`` float, ``i`` int, ``c`` and ``C`` 9 and 13 input columns, ``o``
    output table, ``v`` and ``m`` contiguous vector and matrix, and ``n`` vector of ints.
    """

    def __init__(self, function: Callable[..., Any], signature: str) -> None:
        self.plain = function
        self._signature = signature
        self.call: Callable[..., Any] = self._first_call

    def _compiled(self) -> Callable[..., Any]:
        self._dispatcher = _compile(self.plain, self._signature)  # which owns the code
        if set(self._signature) <= set("fi"):  # any number converts, so the check of types can be skipped
            return self._dispatcher.get_overload(self._dispatcher.signatures[0])
        return self._dispatcher

    def _first_call(self, *arguments: Any) -> Any:
        with _lock:
            if self.call == self._first_call:
                self.call = self._compiled() if is_compiled() else self.plain
        return self.call(*arguments)


# A child forked in the middle of a compilation would inherit locks that nobody will release.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
