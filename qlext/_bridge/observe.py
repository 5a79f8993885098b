"""Hears that the market has changed.

Changes are numbered in order, across the process, and each thing that a price depends on is a `Node` that holds the
number of its latest. A result keeps the *moment* at which it was read, and holds until one of its nodes has changed
since. So nothing has to be told for a price to be right: a tick sets one number, in C, and is over.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import QuantLib as ql

from qlext._bridge import wheel
from qlext._bridge.relay import Relay

Built = TypeVar("Built")

_set_number = wheel.method(ql.SimpleQuote, "setValue")
last_change = wheel.method(ql.QuoteHandle, "value")  # takes a node's `counter`

# Moments count down, since how many numbers are left is all that an iterator will tell without giving one.
_START = 2**52  # a float holds every whole number up to here
_numbers = iter(range(_START, 0, -1))
now: Callable[[], int] = _numbers.__length_hint__  # type: ignore[attr-defined]  # the next change's number


def is_since(change: Any, moment: int) -> Any:
    """Whether the change with that number, or each in an array, came after that moment."""
    return change <= moment


class Setups:
    """``epoch`` is another object after any engine's inputs or any instrument's engine have changed.

    While it is the same, what a trade depends on needn't be worked out again.
    """

    epoch: ClassVar[object] = object()

    @staticmethod
    def changed() -> None:
        Setups.epoch = object()


class Node:
    """The number of its last change is the value of a quote, so that C can set it and C++ can observe it."""

    inputs: Sequence["Node"] = ()
    is_polled = False  # whether it can change in silence, so that `poll` must be called

    def __init__(self) -> None:
        self.quote = ql.SimpleQuote(_START + 1)
        self.counter = wheel.unwrap(ql.QuoteHandle(self.quote))
        self._changes = map(_set_number, itertools.repeat(wheel.unwrap(self.quote)), _numbers)

    def changed(self) -> None:
        next(self._changes)

    def poll(self) -> None:
        """Look for a change that nobody announced, and call `changed` if there is one."""

    def forget(self) -> None:
        """Drop whatever is kept between calculations."""


def upstream(roots: Iterable[Node], leave_out: Callable[[Node], bool] | None = None) -> list[Node]:
    """Those nodes, and all that they depend on."""
    found = list(roots)
    seen = set(found)
    for node in found:
        for other in node.inputs:
            if other not in seen and not (leave_out and leave_out(other)):
                seen.add(other)
                found.append(other)
    return found


class Source(Node):
    """Hears from QuantLib objects or handles. It keeps the C++ objects alive, and not their Python proxies."""

    _shared: ClassVar["weakref.WeakValueDictionary[int, Source]"] = weakref.WeakValueDictionary()
    instrument: "weakref.ref[ql.Instrument] | None" = None  # what it hears from, if that is an instrument

    def __init__(self, *watched: Any) -> None:
        super().__init__()
        self._relay = Relay(self._changes, map(wheel.as_observable, watched))

    @staticmethod
    def of(watched: Any) -> "Source":
        """The one source for that object, so that its move is one call however many engines use it."""
        key = wheel.address(watched)
        source = Source._shared.get(key)
        if source is None:
            source = Source._shared[key] = (SectionSource if isinstance(watched, ql.SmileSection) else Source)(watched)
        if isinstance(watched, ql.Instrument):
            source.instrument = weakref.ref(watched)
        return source


class SectionSource(Source):
    """A smile section may follow the evaluation date without saying so, and may do it after we have heard."""

    is_polled = True

    def __init__(self, section: ql.SmileSection) -> None:
        super().__init__(section)
        self._section, self._time = section, section.exerciseTime()

    def poll(self) -> None:
        if (time := self._section.exerciseTime()) != self._time:
            self._time = time
            self.changed()


class ProcessParts(Node):
    """A Black-Scholes process's spot, curves and surface. A curve that many processes share is then heard once."""

    _shared: ClassVar["weakref.WeakValueDictionary[int, ProcessParts]"] = weakref.WeakValueDictionary()

    def __init__(self, process: ql.GeneralizedBlackScholesProcess) -> None:
        super().__init__()
        self._process = wheel.unwrap(process)  # held, so that its address isn't reused
        handles = process.stateVariable(), process.dividendYield(), process.riskFreeRate(), process.blackVolatility()
        self.inputs = list(map(Source.of, handles))

    @staticmethod
    def of(process: ql.GeneralizedBlackScholesProcess) -> "ProcessParts":
        key = wheel.address(process)
        parts = ProcessParts._shared.get(key)
        if parts is None:
            parts = ProcessParts._shared[key] = ProcessParts(process)
        return parts


@functools.cache
def clock() -> Source:
    """The evaluation date, which the wheel shows only through structures that float with it."""
    return Source(ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))


class Watch:
    """Some nodes and all that they depend on. It doesn't keep them alive."""

    def __init__(self, roots: Iterable[Node], leave_out: Callable[[Node], bool] | None = None) -> None:
        self.epoch = Setups.epoch
        nodes = upstream(roots, leave_out)
        self.quotes = [node.quote for node in nodes]
        self.polled = [weakref.ref(node) for node in nodes if node.is_polled]
        self._counters = [node.counter for node in nodes]

    def poll(self) -> None:
        for reference in self.polled:
            if (node := reference()) is not None:
                node.poll()

    def has_changed_since(self, moment: int) -> bool:
        return is_since(min(map(last_change, self._counters)), moment)


class Kept:
    """What an engine found costly to build, until one of ``nodes`` or the evaluation date changes."""

    def __init__(self, *nodes: Node) -> None:
        self._sources = [clock(), *nodes]
        self._watch = Watch(self._sources)
        self.forget()

    def forget(self) -> None:
        self._since: tuple[int, dict[Hashable, tuple[object, Any]]] = now(), {}

    def get(self, key: Hashable, sample: object, build: Callable[[], Built]) -> Built:
        """``sample`` is a fresh reading of the market, which catches a change that nobody announced."""
        if self._watch.has_changed_since(self._since[0]):
            self.forget()
        items = self._since[1]
        found = items.get(key)
        if found is None or found[0] != sample:
            found = items[key] = sample, build()
        return found[1]
