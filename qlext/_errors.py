"""The package's warnings and errors."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Literal, get_args

ArbitragePolicy = Literal["warn", "clip", "raise"]
ARBITRAGE_POLICIES = get_args(ArbitragePolicy)
_PACKAGE = os.path.dirname(__file__) + os.sep


class ArbitrageWarning(UserWarning):
    """The smile implies a probability outside [0, 1], or a distribution that needed material repair."""


class SmileWarning(UserWarning):
    """An engine that reads one vol at the forward has a surface with a real smile. Each engine says so once."""


class PricingError(ValueError, RuntimeError):
    """The market or the model can't give a price.

    It is a ``RuntimeError`` too because that is what existing QuantLib code catches around ``NPV()``.
    """


class OutOfRangeError(PricingError):
    """A surface declines to give a vol at that strike or date."""


class RefusedError(TypeError, ValueError):
    """A trade that the engine doesn't price: the wrong kind of object, or the right kind with wrong terms."""


class NotProvidedError(RuntimeError):
    """A result that the engine doesn't give."""


HeldWarnings = list[tuple[str, type[Warning]]]
_held: contextvars.ContextVar[HeldWarnings | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[HeldWarnings]:
    """This thread's calls to `warn` are listed and not issued, as they must be on a worker that nobody watches."""
    held: HeldWarnings = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def report_arbitrage(policy: str, finding: str, remedy: str) -> None:
    """Apply an ``on_arbitrage`` policy. ``remedy`` says what ``"clip"`` would do."""
    if policy == "raise":
        raise PricingError(f"{finding}. Repair the vols, or pass on_arbitrage='clip' to {remedy}")
    if policy == "warn":
        warn(f"{finding}. Pass on_arbitrage='clip' to {remedy}, or 'raise' to refuse", ArbitrageWarning)
