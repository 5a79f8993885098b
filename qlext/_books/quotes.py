"""Really moves quotes, and puts them back."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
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


@contextlib.contextmanager
def restoring(quotes: Sequence[ql.SimpleQuote], levels: Sequence[float]) -> Iterator[None]:
    """Whatever happens, even while they are being put back, each quote ends at its level."""
    if not wheel.updates_are_enabled():
        raise RuntimeError("QuantLib's updates are disabled, so no trade would hear a quote move; enable them first")
    try:
        yield
    finally:
        waiting, failure = list(zip(quotes, levels, strict=True)), None
        while waiting:
            try:
                waiting[-1][0].setValue(waiting[-1][1])  # a second try finds the value set, and notifies nobody
                waiting.pop()
            except BaseException as error:
                failure = failure or error
        if failure is not None:
            raise failure
