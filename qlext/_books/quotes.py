"""Really moves quotes, and puts them back."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import QuantLib as ql

from qlext._arguments import real, wrong_type
from qlext._bridge import wheel


def levels_of(name: str, quotes: Iterable[Any]) -> list[float]:
    levels = []
    for i, quote in enumerate(quotes):
        if not isinstance(quote, ql.SimpleQuote):
            raise wrong_type(name.format(i), quote, "a ql.SimpleQuote itself, since only that can be moved")
        if not quote.isValid():
            raise ValueError(f"{name.format(i)} has no value; set it first")
        levels.append(real(name.format(i), quote.value()))
    return levels


def _restore(quotes: Sequence[ql.SimpleQuote], levels: Sequence[float]) -> None:
    """An observer's error doesn't stop it, and is raised at the end."""
    failure = None
    for quote, level in zip(quotes, levels, strict=True):
        try:
            quote.setValue(level)
        except RuntimeError as error:
            failure = failure or error
    if failure is not None:
        raise failure


def restoring(quotes: Sequence[ql.SimpleQuote], levels: Sequence[float], work: Callable[[], None]) -> None:
    """Do the work. Whatever happens, each quote ends at its level."""
    if not wheel.updates_are_enabled():
        raise RuntimeError("QuantLib's updates are disabled, so no trade would hear a quote move; enable them first")
    try:
        try:
            work()
        finally:
            _restore(quotes, levels)
    finally:  # Ctrl-C may have cut the first one short. A quote that is at its level notifies nobody.
        _restore(quotes, levels)
