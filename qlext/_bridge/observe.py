"""Carries QuantLib's notifications to the results that depend on them.

A `Source` hears from QuantLib. Any other node *arms* itself when it has something to forget, and is disarmed by
the first change, as a ``ql.LazyObject`` is. So a market move costs nothing for options that nobody has priced.
Inputs are held strongly and dependents weakly: no cycles, so a dropped instrument is freed at once.
"""

import functools
import gc
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, TypeVar

import QuantLib as ql

from qlext._bridge import wheel

Pending = list[Callable[[], None]]
Built = TypeVar("Built")


class Node:
    def __init__(self, inputs: Iterable["Node"] = ()) -> None:
        self.armed = False
        self.forgets = type(self).forget is not Node.forget  # most only pass the news on
        self.dependents: set[weakref.ref[Node]] = set()
        self.reference = weakref.ref(self)
        hash(self.reference)  # while it is alive, so that `__del__` can still find it in a set
        self.inputs = list(inputs)

    def forget(self, pending: Pending) -> None:
        """Drop what is kept. Calls added to ``pending`` run once every affected node has done so."""

    def arm(self) -> None:
        """Ask to be told of the next change to any input."""
        self.armed, reference = True, self.reference
        for node in self.inputs:
            node.dependents.add(reference)
            if not node.armed:
                node.arm()

    def changed(self) -> None:
        self.armed = True  # so that it is reached
        _pass_on({self.reference})

    def set_inputs(self, inputs: Iterable["Node"]) -> None:
        for node in self.inputs:
            node.dependents.discard(self.reference)
        self.inputs = list(inputs)

    def upstream(self) -> set["Node"]:
        found: set[Node] = set()
        waiting = list(self.inputs)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += node.inputs
        return found

    def __del__(self) -> None:
        if hasattr(self, "inputs"):  # or construction was interrupted
            self.set_inputs(())


def _pass_on(references: set["weakref.ref[Node]"]) -> None:
    """Disarm these nodes and all that depend on them. It empties each set that it goes through."""
    if not references:
        return
    # A collection now could destroy the very observers that C++ is calling, if their owners are garbage.
    was_collecting = gc.isenabled()
    try:
        gc.disable()
        pending: Pending = []
        waiting = [references]
        for references in waiting:
            while references:
                node = references.pop()()
                if node is not None and node.armed:
                    node.armed = False
                    if node.forgets:
                        node.forget(pending)
                    if node.dependents:
                        waiting.append(node.dependents)
        failure = None
        for call in pending:
            try:
                call()
            except RuntimeError as error:  # one failing observer mustn't leave the others stale
                failure = error
        if failure is not None:
            raise failure
    finally:
        if was_collecting:
            gc.enable()


class Source(Node):
    """Hears from QuantLib objects or handles, and keeps them alive."""

    _shared: ClassVar["weakref.WeakValueDictionary[int, Source]"] = weakref.WeakValueDictionary()

    def __init__(self, *watched: Any) -> None:
        super().__init__()
        self.watched, self.armed = watched, True  # it always listens
        # The observer holds its callback out of the garbage collector's sight, so it must not hold `self`.
        self._observer = ql.Observer(functools.partial(_pass_on, self.dependents))
        for value in watched:
            self._observer.registerWith(wheel.as_observable(value))

    def changed(self) -> None:
        _pass_on(self.dependents)

    @staticmethod
    def of(watched: Any) -> "Source":
        """The one source for that object, so that its move is one Python call however many engines use it."""
        key = wheel.address(watched)
        source = Source._shared.get(key)
        if source is None:
            source = Source._shared[key] = (Section if isinstance(watched, ql.SmileSection) else Source)(watched)
        return source


class Section(Source):
    """A smile section may follow the evaluation date without saying so, and may do it after we have heard."""

    alive: ClassVar[int] = 0

    def __init__(self, section: ql.SmileSection) -> None:
        Section.alive += 1
        super().__init__(section)
        self._section, self._time = section, section.exerciseTime()

    def poll(self) -> None:
        if (time := self._section.exerciseTime()) != self._time:
            self._time = time
            self.changed()

    def __del__(self) -> None:
        type(self).alive -= 1


class Kept(Node):
    """What an engine found costly to build, until one of ``watched`` or the evaluation date notifies."""

    def __init__(self, *watched: Any) -> None:
        super().__init__([clock(), *map(Source.of, watched)])
        self._items: dict[Hashable, tuple[object, Any]] = {}

    def forget(self, pending: Pending) -> None:
        self._items.clear()

    def get(self, key: Hashable, sample: object, build: Callable[[], Built]) -> Built:
        """``sample`` is a fresh reading of the market, which catches a change that nobody announced."""
        found = self._items.get(key)
        if found is None or found[0] != sample:
            found = self._items[key] = sample, build()
            self.arm()
        return found[1]


@functools.cache
def clock() -> Source:
    """The evaluation date, which the wheel shows only through structures that float with it."""
    return Source(ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))
