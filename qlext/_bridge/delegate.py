"""The private object behind each engine: it follows the engine's inputs, and gets results from it."""

import threading
from collections.abc import Callable, Iterable
from typing import Any

from qlext._bridge.holdings import is_model, is_observable, items_of, observables_in
from qlext._bridge.observe import Node, Setups, Source, clock, upstream
from qlext._bridge.ownership import is_users

ATTRIBUTE = "_qlext"  # where an engine keeps its delegate, under a name that no subclass will want

Inputs = dict[str, list[Node]]  # by the name of the attribute that holds them


class _Thread(threading.local):
    calculating: tuple["Delegate", ...] = ()


_thread = _Thread()


def nodes_in(value: object, node_for: Callable[[Any], Node] = Source.of) -> list[Node]:
    """A node for each QuantLib object, handle or engine that ``value`` is, or holds as a container or a model."""
    if value is None or isinstance(value, float | int | str | type):
        return []
    if isinstance(delegate := getattr(value, ATTRIBUTE, None), Delegate):
        return [delegate]
    if is_model(value):
        return [Source.of(held) for held in observables_in(value)]
    if is_observable(value):
        return [node_for(value)]
    return [node for item in items_of(value) or () for node in nodes_in(item, node_for)]


def _attributes(engine: object) -> dict[str, object]:
    slots = (name for base in type(engine).__mro__ for name in vars(base).get("__slots__", ()))
    return {name: getattr(engine, name, None) for name in slots if not name.startswith("__")} | vars(engine)


def _class_inputs(kind: type) -> list[Node]:
    return nodes_in([list(vars(base).values()) for base in kind.__mro__ if is_users(base)])


class Delegate(Node):
    """It changes when the engine does. It doesn't hold the engine, so a dropped one is freed at once."""

    revision = 0  # rises before `Setups` or any observer hears of a change; books depend on it
    # What `price` comes to for a plain `OptionTerms`, where that is one call. It saves a tenth of a reprice.
    shortcut: Callable[[Any], tuple[Any, Any]] | None = None

    def __init__(self, engine: object) -> None:
        super().__init__()
        self._on_class = _class_inputs(type(engine))
        self._declared: list[Node] = []  # passed to the constructor
        self._assigned: Inputs = {}
        self._stored: Inputs = {}  # by the engine itself, during a calculation
        self.inputs = [clock(), *self._on_class]

    def _gather(self) -> list[Node]:
        by_attribute = (*self._assigned.values(), *self._stored.values())
        return [clock(), *self._on_class, *self._declared, *(node for nodes in by_attribute for node in nodes)]

    def _follow(self) -> None:
        self.inputs = self._gather()
        Setups.changed()

    def reprice(self) -> None:
        self.revision += 1
        self._follow()
        self.changed()

    def declare(self, nodes: Iterable[Node]) -> None:
        self._declared = list(dict.fromkeys([*self._declared, *nodes]))
        self.reprice()

    def _is_calculating(self) -> bool:
        """Whether this thread is in a user's method that gives a result, of this engine or of one that holds it."""
        return self in upstream(_thread.calculating)

    def assign(self, engine: object, name: str, value: object, store: Callable[[], None]) -> None:
        """``store`` sets the attribute. What a calculation keeps for itself is no new input."""
        nodes = nodes_in(value)
        if self._is_calculating():
            store()
            if nodes != self._stored.get(name, []):
                self._stored = self._stored | {name: nodes}
                self._follow()
            return
        try:
            store()
            self._assigned = self._assigned | {name: nodes}
            self._stored = {other: held for other, held in self._stored.items() if other != name}
            self.reprice()
        except BaseException:  # it may or may not have been stored
            self.update(engine)
            raise

    def deleted(self, name: str) -> None:
        if not self._is_calculating():
            self._assigned = self._assigned | {name: []}
            self.reprice()

    def _rescan(self, engine: object) -> None:
        self._on_class = _class_inputs(type(engine))
        self._assigned = self._assigned | {name: nodes_in(value) for name, value in _attributes(engine).items()}

    def update(self, engine: object) -> None:
        self._rescan(engine)
        self.reprice()

    def catch_up(self, engine: object) -> None:
        """Follow attributes that were set without ``__setattr__``, as a frozen dataclass's are."""
        self._rescan(engine)
        if set(self._gather()) != set(self.inputs):
            self.reprice()

    def take_after(self, original: "Delegate", twin: object) -> None:
        """Become the delegate of ``twin``, a copy of the original's engine."""
        self._declared, self._assigned = original._declared, original._assigned
        self.update(twin)

    def check(self, engine: Any, terms: Any) -> None:
        """Refuse terms that the engine's class takes, but that its arguments don't."""

    def _ask(self, method: Callable[[Any], Any], terms: Any) -> Any:
        outer = _thread.calculating
        try:
            _thread.calculating = (*outer, self)
            return method(terms)
        finally:
            _thread.calculating = outer

    def price(self, engine: Any, terms: Any) -> tuple[Any, Any]:
        """The value, and what its other results will need. Here that is what it stored, which must stay followed."""
        return self._ask(engine.calculate, terms), self._stored

    def result(self, engine: Any, method: str, terms: Any, reading: Any) -> Any:
        """What the engine's ``method`` gives. ``reading`` is from `price`."""
        return self._ask(getattr(engine, method), terms)
