"""The package's warning and errors, and the argument checks that every layer shares."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

ARBITRAGE_POLICIES = ("warn", "clip", "raise")
_PACKAGE = os.path.dirname(__file__) + os.sep


class ArbitrageWarning(UserWarning):
    """The smile implies a probability outside [0, 1], or a distribution that needed material repair."""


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


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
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


def wrong_type(name: str, value: Any, wanted: str) -> TypeError:
    shown = repr(value) if isinstance(value, str | numbers.Number | None) else f"a {type(value).__name__}"
    return TypeError(f"{name} is {shown}; it must be {wanted}")


def describe_range(low: float, high: float) -> str:
    if high < math.inf:
        return f"between {low:g} and {high:g}"
    return f"finite and at least {low:g}" if low > -math.inf else "finite"


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise wrong_type(name, value, "a real number")
    number = float(value)
    if not (low <= number <= high and math.isfinite(number)):
        raise ValueError(f"{name} is {number!r}; it must be {describe_range(low, high)}")
    return number


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if number <= 0.0:
        raise ValueError(f"{name} is {number!r}; it must be positive")
    return number


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise wrong_type(name, value, "a whole number")
    if int(value) < 1:
        raise ValueError(f"{name} is {value}; it must be at least 1")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; it must be one of {', '.join(map(repr, options))}")
    return value
