"""The checks on scalar arguments that every layer shares."""

import math
import numbers
from collections.abc import Sequence


def wrong_type(name: str, value: object, wanted: str) -> TypeError:
    shown = repr(value) if isinstance(value, str | numbers.Number | None) else f"a {type(value).__name__}"
    return TypeError(f"{name} is {shown}; it must be {wanted}")


def describe_range(low: float, high: float) -> str:
    if high < math.inf:
        return f"between {low:g} and {high:g}"
    return f"finite and at least {low:g}" if low > -math.inf else "finite"


def real(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise wrong_type(name, value, "a real number")
    number = float(value)
    if not (low <= number <= high and math.isfinite(number)):
        raise ValueError(f"{name} is {number!r}; it must be {describe_range(low, high)}")
    return number


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0.0:
        raise ValueError(f"{name} is {number!r}; it must be positive")
    return number


def count(name: str, value: object, most: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise wrong_type(name, value, "a whole number")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} is {value}; it must be at least {least} and at most {most:,}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; it must be one of {', '.join(map(repr, options))}")
    return value
