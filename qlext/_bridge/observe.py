"""Carries QuantLib's notifications through the Python caches that depend on them.

Caches form a graph of nodes. A ``Source`` hears from QuantLib. Any other node *arms* itself when it caches
something, and is disarmed by the first change, so a market move costs nothing for nodes with nothing to forget.
Inputs are held strongly and dependents weakly: no cycles, so a dropped instrument is freed at once.
"""

import ctypes
import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

import QuantLib as ql

Shared = TypeVar("Shared", bound="Source")
Pending = list[Callable[[], None]]


class Node:
    def __init__(self, inputs: Iterable["Node"] = ()) -> None:
        self.inputs = list(inputs)
        self.armed = False
        self._dependents: dict[int, weakref.ref[Node]] = {}
        self._self = weakref.ref(self)

    def forget(self, pending: Pending) -> None:
        """Drop what is cached. Calls added to ``pending`` run once every affected node has done so."""

    def arm(self) -> None:
        """Ask to be told of the next change to any input."""
        self.armed = True
        key = id(self)
        for node in self.inputs:
            node._dependents[key] = self._self
            if not node.armed:
                node.arm()

    def changed(self) -> None:
        pending: Pending = []
        self._invalidate(pending)
        failure = None
        for call in pending:
            try:
                call()
            except RuntimeError as error:  # one failing observer mustn't leave the others stale
                failure = error
        if failure is not None:
            raise failure

    def _invalidate(self, pending: Pending) -> None:
        self.armed = False
        self.forget(pending)
        dependents = self._dependents
        while dependents:
            node = dependents.popitem()[1]()
            if node is not None and node.armed:
                node._invalidate(pending)

    def forget_upstream(self) -> None:
        """Drop every cache that feeds this node, for changes that QuantLib didn't announce."""
        for node in self.inputs:
            node.forget([])
            node.forget_upstream()

    def __del__(self) -> None:
        for node in getattr(self, "inputs", ()):
            node._dependents.pop(id(self), None)


def address(observable: Any) -> int:
    """Identifies the C++ object, since the wheel makes a new, unequal proxy each time it returns one.

    Every observable is wrapped as a pointer to a ``shared_ptr``, whose first word is the object's address.
    """
    return ctypes.c_size_t.from_address(int(observable.this)).value


def is_observable(value: Any) -> bool:
    return isinstance(value, ql.Observable) or (hasattr(value, "asObservable") and hasattr(value, "this"))


def _as_observable(value: Any) -> Any:
    return value if isinstance(value, ql.Observable) else value.asObservable()


def _relay(reference: "weakref.ref[Node]") -> None:
    node = reference()
    if node is not None:
        node.changed()


class Source(Node):
    """Hears from QuantLib objects or handles, and keeps them alive."""

    _shared: ClassVar["weakref.WeakValueDictionary[tuple[type, int], Any]"] = weakref.WeakValueDictionary()

    def __init__(self, *watched: Any) -> None:
        super().__init__()
        self._watched = watched
        # The observer holds its callback out of the garbage collector's sight, so it must not hold `self`.
        self._observer = ql.Observer(functools.partial(_relay, self._self))
        for value in watched:
            self._observer.registerWith(_as_observable(value))

    @classmethod
    def of(cls: type[Shared], watched: Any, handle: type | None = None) -> Shared:
        """The one source of this class for that object, so that engines share its reads and notifications.

        If a ``handle`` class is given and the object is bare, the source holds it through such a handle.
        """
        key = cls, address(_as_observable(watched))
        source = cls._shared.get(key)
        if source is None:
            source = cls._shared[key] = cls(
                watched if handle is None or isinstance(watched, handle) else handle(watched)
            )
        return source


@functools.cache
def evaluation_date() -> Any:
    """An observable that stands for the evaluation date, which the wheel shows only through floating structures."""
    return ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())


@functools.cache
def clock() -> Source:
    return Source(evaluation_date())
