"""Really moves quotes, and puts them back."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FrameType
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
def _holding_ctrl_c() -> Iterator[Callable[[], None]]:
    """Gives a function that delivers a held Ctrl-C. A second one isn't held.

    Let loose, it could land just before the quotes are put back, or in an observer, where QuantLib would disguise it.
    """
    handler = signal.getsignal(signal.SIGINT)
    held: list[FrameType | None] = []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return

    def deliver() -> None:
        if held:
            handler(signal.SIGINT, held.pop())

    def hold(number: int, frame: FrameType | None) -> None:
        deliver()
        held.append(frame)

    try:
        signal.signal(signal.SIGINT, hold)
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()


@contextlib.contextmanager
def restoring(quotes: Sequence[ql.SimpleQuote], levels: Sequence[float]) -> Iterator[Callable[[], None]]:
    """Whatever happens, each quote ends at its level. Call what this gives wherever Ctrl-C may stop the work."""
    if not wheel.updates_are_enabled():
        raise RuntimeError("QuantLib's updates are disabled, so no trade would hear a quote move; enable them first")
    waiting, failure = list(zip(quotes, levels, strict=True)), None
    with _holding_ctrl_c() as allow_ctrl_c:
        try:
            yield allow_ctrl_c
        finally:
            while waiting:
                try:
                    waiting[-1][0].setValue(waiting[-1][1])  # a second try finds the value set, and notifies nobody
                    waiting.pop()
                except BaseException as error:
                    failure = failure or error
            if failure is not None:
                raise failure
