"""Checks array arguments, and runs a kernel over their broadcast in bounded pieces on several threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlext._arguments import count, describe_range
from qlext.formulas._columns import numeric, place, require_size
from qlext.formulas._kernels import jit

Array = NDArray[Any]  # of floats
Numbers = Any  # a float, or an array of them: one formula serves one trade, a book and its scenarios
Scalar = float | np.floating | np.integer  # arguments for which a public formula returns a float
Done = TypeVar("Done")

_PIECE = 16384  # options per kernel call: a few milliseconds, so that Ctrl-C is prompt
_SMALLEST_PIECE = 1024  # worth a thread
_CHECK_PIECE = 1 << 18
_ROWS_IN_A_BLOCK = 96
_MAX_THREADS = 4096
_threads: int | None = None


def set_threads(threads: int | None) -> int:
    """Set how many threads the array formulas and books use, and return the previous number.

    ``None`` restores the default: the ``QLEXT_THREADS`` environment variable, or else every available core.
    Results don't depend on the number. Threads help mostly with the ``fast`` extra.
    """
    global _threads
    previous = _thread_count()
    _threads = None if threads is None else count("threads", threads, _MAX_THREADS)
    return previous


def _thread_count() -> int:
    if _threads is not None:
        return _threads
    if setting := os.environ.get("QLEXT_THREADS"):
        if not setting.isdigit():
            raise ValueError(f"QLEXT_THREADS is {setting!r}; it must be a whole number, at least 1")
        return count("QLEXT_THREADS", int(setting), _MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pieces(array: NDArray[Any]) -> Iterator[Any]:
    if array.size <= _CHECK_PIECE:
        return iter([array.ravel()])
    return iter(np.nditer(array, flags=["external_loop", "buffered"], order="C", buffersize=_CHECK_PIECE))


def require(name: str, value: ArrayLike, is_good: Callable[[Any], Any], wanted: str) -> NDArray[Any]:
    """``value`` as a numeric array. The first element that fails ``is_good`` is an error, with its index."""
    array = numeric(name, value)
    seen = 0
    for piece in _pieces(array):
        good = is_good(piece)
        if not good.all():
            first = seen + int(good.argmin())
            raise ValueError(f"{name}{place(first, array.shape)} is {array.item(first)!r}; it must be {wanted}")
        seen += piece.size
    return array


def reals(name: str, value: ArrayLike, low: float = -math.inf, high: float = math.inf) -> NDArray[Any]:
    if math.isinf(high):
        return require(name, value, lambda x: np.isfinite(x) & (x >= low), describe_range(low, high))
    return require(name, value, lambda x: (x >= low) & (x <= high), describe_range(low, high))


def positives(name: str, value: ArrayLike) -> NDArray[Any]:
    return require(name, value, lambda x: (x > 0) & (x < math.inf), "positive and finite")


def sides(value: ArrayLike) -> NDArray[Any]:
    array = numeric("option_type", value, sides=True)
    return require("option_type", array, lambda x: abs(x) == 1, "+1 for a call or -1 for a put")


def common_shape(**arrays: NDArray[Any]) -> tuple[int, ...]:
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise ValueError(f"the shapes are {shapes}; they must broadcast together") from None
    require_size("the arguments' broadcast", shape)
    return shape


def any_of(holds: Numbers) -> bool:
    """``np.any``, without its overhead."""
    return holds if type(holds) is bool else bool(np.count_nonzero(holds))


def some_of(columns: Any, rows: Array | slice) -> Any:
    """A named tuple, with those rows of each of its arrays."""
    return columns._make(field[rows] if isinstance(field, np.ndarray) else field for field in columns)


def blocks(count: int) -> list[slice]:
    """Of a table's rows, so few that work on a few hundred columns stays in the processor's cache."""
    return [slice(start, start + _ROWS_IN_A_BLOCK) for start in range(0, count, _ROWS_IN_A_BLOCK)]


def unwrap(array: Array) -> float | Array:
    """A float for scalar input, as a ufunc gives."""
    return float(array) if np.ndim(array) == 0 else array


def on_threads(work: Callable[[Any], Done], pieces: Sequence[Any], threads: int | None = None) -> list[Done]:
    """For work that releases the interpreter lock. numpy is silent in it, whichever thread it runs on."""

    def silently(piece: Any) -> Done:
        with np.errstate(all="ignore"):
            return work(piece)

    threads = threads or _thread_count()
    if min(threads, len(pieces)) <= 1:
        return list(map(silently, pieces))
    with ThreadPoolExecutor(threads) as pool:  # a pool per call leaves no threads behind for a fork to lose
        return list(pool.map(silently, pieces))


def fill(kernel: jit.Entry, method: int, inputs: Sequence[Any], outputs: int) -> Array:
    """Run a column kernel over the broadcast ``inputs``. The result has ``outputs`` as its first axis."""
    inputs = [np.asarray(column) for column in inputs]
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    size = math.prod(shape)
    out = np.empty((outputs, size))
    threads = _thread_count() if jit.is_compiled() else 1
    piece = min(max(size // (2 * threads) + 1, _SMALLEST_PIECE), _PIECE)

    def run(start: int) -> None:
        flags: Any = ["external_loop", "buffered", "ranged"]
        end = min(start + piece, size)
        pieces = np.nditer(
            inputs, flags, op_dtypes=[float] * len(inputs), order="C", casting="same_kind", buffersize=end - start
        )
        pieces.iterrange = (start, end)  # type: ignore[misc]
        for columns in pieces:
            length = len(columns[0])
            kernel.call(method, columns, out[:, start : start + length])
            start += length

    on_threads(run, range(0, size, piece), threads)
    return out.reshape(outputs, *shape)
