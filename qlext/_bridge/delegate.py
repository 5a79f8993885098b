"""The private object behind each engine: it follows the engine's inputs, and gets results from it."""

import threading
import types
from collections.abc import Callable, Iterable
from typing import Any

from qlext._bridge.holdings import is_model, is_observable, items_of, observables_in
from qlext._bridge.observe import Node, Setups, Source, clock, upstream
from qlext._bridge.ownership import is_users

ATTRIBUTE = "_qlext"  # where an engine keeps its delegate, under a name that no subclass will want

NodesByName = dict[str, list[Node]]  # by the name of the attribute that holds them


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


def _is_set(engine: object, slot: str) -> bool:
    try:
        object.__getattribute__(engine, slot)
    except AttributeError:
        return False
    return True


def attributes_of(engine: object) -> dict[str, object]:
    """Those in its slots and its dict, without the delegate."""
    members = (item for base in type(engine).__mro__ for item in vars(base).items())
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
    found = {name: getattr(engine, name) for name in slots if _is_set(engine, name)} | vars(engine)
    found.pop(ATTRIBUTE, None)
    return found


def _is_engines_code(frame: types.FrameType) -> bool:
    code = frame.f_code
    return code.co_argcount > 0 and hasattr(type(frame.f_locals.get(code.co_varnames[0])), "_qlext_class")


def _class_inputs(kind: type) -> list[Node]:
    return nodes_in([list(vars(base).values()) for base in kind.__mro__ if is_users(base)])


class Delegate(Node):
    """It changes when the engine does. It doesn't hold the engine, so a dropped one is freed at once."""

    revision = 0  # rises before `Setups` or any observer hears of a change; books depend on it
    # What `price` comes to for a plain `OptionTerms`, where that is one call. It saves a tenth of a reprice.
    shortcut: Callable[[Any], tuple[Any, Any]] | None = None

    def __init__(self, engine: object) -> None:
        super().__init__()
        self._lock = threading.RLock()  # for its own state, which observers are told of afterwards
        self._on_class = _class_inputs(type(engine))
        self._declared: list[Node] = []  # passed to the constructor
        self._assigned: NodesByName = {}
        self._stored: NodesByName = {}  # by the engine itself, during a calculation
        self.inputs = [clock(), *self._on_class]

    def _gather(self) -> list[Node]:
        by_attribute = (*self._assigned.values(), *self._stored.values())
        return [clock(), *self._on_class, *self._declared, *(node for nodes in by_attribute for node in nodes)]

    def _follow(self) -> None:
        with self._lock:
            self.inputs = self._gather()
        Setups.changed()

    def reprice(self) -> None:
        self.revision += 1
        self._follow()
        self.changed()

    def declare(self, nodes: Iterable[Node]) -> None:
        self._declared = list(dict.fromkeys([*self._declared, *nodes]))
        self.reprice()

    def _is_own_work(self, caller: types.FrameType) -> bool:
        """Whether an engine's method is storing something during a calculation, as a signal handler may not be."""
        return self in upstream(_thread.calculating) and _is_engines_code(caller)

    def _note_stored(self, name: str, value: object) -> None:
        """What a calculation keeps for itself is followed, but is no new input, and so doesn't reprice."""
        nodes, before = nodes_in(value), self._stored.get(name)
        self._stored = self._stored | {name: nodes}
        if nodes != (before or []):
            self._follow()

    def assign(self, engine: Any, name: str, value: object, store: Callable[[], None], caller: types.FrameType) -> None:
        """``store`` sets the attribute, or deletes it."""
        if self._is_own_work(caller):
            store()
            self._note_stored(name, value)
            return
        try:
            with self._lock:
                store()
                self._assigned = self._assigned | {name: nodes_in(value)}
                self._stored = {other: held for other, held in self._stored.items() if other != name}
            self.reprice()
        except BaseException:  # it may or may not have been stored
            self.update(engine)
            raise

    def _unfollowed(self) -> set[str]:
        """Attributes that aren't followed as attributes."""
        return {ATTRIBUTE}

    def _rescan(self, engine: object) -> None:
        with self._lock:
            self._on_class = _class_inputs(type(engine))
            found = attributes_of(engine)
            self._assigned = self._assigned | {
                name: nodes_in(found[name]) for name in found.keys() - self._unfollowed()
            }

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

    def _ask(self, engine: object, method: str, terms: Any) -> Any:
        outer = _thread.calculating
        try:
            _thread.calculating = (*outer, self)
            return getattr(engine, method)(terms)
        finally:
            _thread.calculating = outer
            for name in vars(engine).keys() - self._assigned.keys() - self._stored.keys() - self._unfollowed():
                self._note_stored(name, vars(engine)[name])  # as a functools.cached_property sets one

    def price(self, engine: Any, terms: Any) -> tuple[Any, Any]:
        """The value, and what its other results will need. Here that is what it stored, which must stay followed."""
        return self._ask(engine, "calculate", terms), self._stored

    def result(self, engine: Any, method: str, terms: Any, reading: Any) -> Any:
        """What the engine's ``method`` gives. ``reading`` is from `price`."""
        return self._ask(engine, method, terms)
