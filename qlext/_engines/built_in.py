"""The public face of a built-in engine: its arguments as attributes, in front of a `Pricer`."""

import inspect
import numbers
import sys
import weakref
from collections.abc import Callable, Iterable
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import QuantLib as ql

from qlext._bridge.delegate import Delegate, attributes_of, nodes_in
from qlext._bridge.engine import OTHER_RESULTS, PricingEngine
from qlext._bridge.observe import Node, ProcessParts, Source
from qlext._bridge.ownership import is_users, overrides
from qlext._engines.containers import contents_of, copy_of, is_editable
from qlext._engines.pricer import Pricer
from qlext._errors import PricingError, RefusedError
from qlext._instruments.cash_settled import CashTerms


class _Setup(NamedTuple):
    """The arguments, and the pricer that was built from them. It is replaced whole."""

    build: Callable[..., Pricer]
    arguments: dict[str, Any]  # with a private copy of each container
    pricer: Pricer
    nodes: list[Node]


def _despite_interruption(step: Callable[[], None]) -> None:
    """Run a step that can be repeated. If a signal cuts it short, it runs again before the error goes on."""
    try:
        step()
    except BaseException:
        step()
        raise


def _running_constructors(engine: object) -> list[CodeType]:
    """Each ``__init__`` of a user's subclass that is running on this engine."""
    own = [vars(base)["__init__"] for base in type(engine).__mro__ if "__init__" in vars(base) and is_users(base)]
    codes = {getattr(inspect.unwrap(constructor), "__code__", None) for constructor in own}
    running, frame = [], sys._getframe() if codes else None
    while frame is not None:
        if frame.f_code in codes and frame.f_locals.get(frame.f_code.co_varnames[0]) is engine:
            running.append(frame.f_code)
        frame = frame.f_back
    return running


def _is_own(engine: object, name: str, value: object, arguments: dict[str, Any]) -> bool:
    """Whether what a subclass's constructor stores under an argument's name is something else, as a percentage is.

    None may be either, so it is the argument only if that constructor takes one by that name.
    """
    if value is None is arguments[name]:
        return not any(name in code.co_varnames for code in _running_constructors(engine))
    if isinstance(value, float) and isinstance(arguments[name], numbers.Real):
        return value != arguments[name]
    return value is not arguments[name]


def _own_names(engine: object, arguments: dict[str, Any]) -> frozenset[str]:
    """Those that a subclass has used for something else, by the time that it calls the built-in constructor."""
    stored = attributes_of(engine)

    def is_own(name: str) -> bool:
        if name in stored:
            return _is_own(engine, name, stored[name], arguments)
        return hasattr(type(engine), name) and not inspect.ismemberdescriptor(getattr(type(engine), name))

    return frozenset(filter(is_own, arguments))


class _BuiltInDelegate(Delegate):
    """Keeps what the engine shows and what it prices with the same.

    A container argument is copied, so that the caller's later edits don't reach the engine. Reading the attribute
    hands out another copy, and that one is polled, so that an edit to it counts as an assignment.
    """

    setup: _Setup | None = None

    def __init__(self, engine: object) -> None:
        super().__init__(engine)
        self._engine = weakref.ref(engine)
        self._is_subclassed = is_users(type(engine))
        self._own_names: frozenset[str] = frozenset()  # arguments' names that a subclass uses for something else
        self._given: dict[str, Any] = {}  # the arguments as they came
        self._handed_out: dict[str, Any] = {}
        self._fault = ""  # what is wrong with an edit in place

    def _gather(self) -> list[Node]:
        return super()._gather() + ([] if self.setup is None else self.setup.nodes)

    def _node_for(self, argument: object) -> Node:
        """qlext's own engines read only a process's parts. A subclass may read more, such as its local vol."""
        is_process = isinstance(argument, ql.GeneralizedBlackScholesProcess)
        return ProcessParts.of(argument) if is_process and not self._is_subclassed else Source.of(argument)

    def _set_up(self, build: Callable[..., Pricer], arguments: dict[str, Any]) -> _Setup:
        pricer = build(**arguments)
        copies = {name: copy_of(value) for name, value in arguments.items()}
        return _Setup(build, copies, pricer, nodes_in(copies, self._node_for))

    def _show(self, engine: object, names: Iterable[str]) -> None:
        for name in names:
            if not is_editable(self._given[name]):
                object.__setattr__(engine, name, self._given[name])
            elif self._is_subclassed:  # a slot or a class attribute may keep `__getattr__` from being asked
                object.__setattr__(engine, name, self.hand_out(name))
            else:
                vars(engine).pop(name, None)

    def _adopt(self, engine: object, setup: _Setup, given: dict[str, Any]) -> None:
        """``given`` are the arguments that have changed."""
        self.setup, self._given, self._fault = setup, self._given | given, ""
        self._handed_out = {name: shown for name, shown in self._handed_out.items() if name not in given}
        self.is_polled = any(map(is_editable, setup.arguments.values()))
        self._show(engine, given.keys() - self._own_names)

    def construct(self, engine: object, build: Callable[..., Pricer], arguments: dict[str, Any]) -> None:
        setup = self._set_up(build, arguments)
        if self.setup is None and self._is_subclassed:
            self._own_names = _own_names(engine, arguments)
            for name in arguments.keys() - self._own_names:
                self._assigned.pop(name, None)
        self._adopt(engine, setup, arguments)
        self.reprice()

    def is_argument(self, name: str) -> bool:
        return self.setup is not None and name in self.setup.arguments and name not in self._own_names

    def hand_out(self, name: str) -> Any:
        assert self.setup is not None
        return self._handed_out.setdefault(name, copy_of(self.setup.arguments[name]))

    def _edited_arguments(self) -> dict[str, Any]:
        assert self.setup is not None
        return self.setup.arguments | self._handed_out

    def _change(self, engine: object, changes: dict[str, Any]) -> None:
        with self._lock:
            while True:
                before = self.setup
                assert before is not None
                setup = self._set_up(before.build, self._edited_arguments() | changes)
                if self.setup is before:  # or a signal handler has assigned another argument
                    break
            _despite_interruption(lambda: self._adopt(engine, setup, changes))

    def assign(self, engine: Any, name: str, value: object, store: Callable[[], None], caller: FrameType) -> None:
        if not self.is_argument(name):
            super().assign(engine, name, value, store, caller)
        elif not _running_constructors(engine):
            before = self.setup
            try:
                self._change(engine, engine._assigning(name, value))
                self.reprice()
            except BaseException:
                if self.setup is not before:  # a signal came too late to stop it
                    self.reprice()
                raise
        elif _is_own(engine, name, value, self._given):
            self._own_names |= {name}
            super().assign(engine, name, value, store, caller)

    def poll(self) -> None:
        if not self._handed_out or self.setup is None:
            return
        arguments, fault = self.setup.arguments, ""
        edited = [
            name for name, shown in self._handed_out.items() if contents_of(shown) != contents_of(arguments[name])
        ]
        if edited:
            try:
                with self._lock:
                    self.setup = self._set_up(self.setup.build, self._edited_arguments())
            except (TypeError, ValueError) as error:
                fault = f"the engine's {edited[0]} was edited in place, and now {error}"
        if fault != self._fault or (edited and not fault):
            self._fault = fault
            _despite_interruption(self.reprice)

    def _follow(self) -> None:
        with self._lock:
            is_direct = not self._fault and not overrides(self._engine(), BuiltInEngine, "calculate")
            self.shortcut = self.setup.pricer.price if self.setup is not None and is_direct else None
        super()._follow()

    def forget(self) -> None:
        for kept in () if self.setup is None else self.setup.pricer.kept:
            kept.forget()

    def _unfollowed(self) -> set[str]:
        return super()._unfollowed() | set(filter(self.is_argument, self._given))

    def update(self, engine: object) -> None:
        self.poll()
        with self._lock:
            if self.setup is not None:  # a model may hold other quotes by now
                self.setup = self.setup._replace(nodes=nodes_in(self.setup.arguments, self._node_for))
        super().update(engine)

    def catch_up(self, engine: object) -> None:
        if self._is_subclassed:
            super().catch_up(engine)

    def take_after(self, original: Any, twin: object) -> None:
        original.poll()
        self.setup, self._own_names, self._given = original.setup, original._own_names, original._given
        self.is_polled = original.is_polled
        self._show(twin, filter(self.is_argument, self._given))
        super().take_after(original, twin)

    def pricer(self, terms: Any = None) -> Pricer:
        """The one for those terms as they stand today."""
        if self.setup is None:
            raise RefusedError("the engine has no arguments; its constructor must call super().__init__")
        if self._fault:
            raise PricingError(self._fault)
        return self.setup.pricer.as_of_today(terms) if type(terms) is CashTerms else self.setup.pricer

    def check(self, engine: Any, terms: Any) -> None:
        name = type(engine).__name__
        hides_schedule = type(terms) is CashTerms and engine.max_assets <= 2
        if hides_schedule and overrides(engine, BuiltInEngine, "calculate", *OTHER_RESULTS):
            raise RefusedError(
                f"instrument is a CashSettledOption; {name} overrides a result, and its terms would not show the "
                "payment date or the fixings. Use the built-in engine"
            )
        self.poll()
        self.pricer().check(terms, name)

    def price(self, engine: Any, terms: Any) -> tuple[Any, Any]:
        if overrides(engine, BuiltInEngine, "calculate"):
            return super().price(engine, terms)
        return self.pricer(terms).price(terms)

    def result(self, engine: Any, method: str, terms: Any, reading: Any) -> Any:
        """They come from the reading behind the value, so that they agree with it if the market moves in silence."""
        if overrides(engine, BuiltInEngine, "calculate", method):
            return super().result(engine, method, terms, reading)
        return getattr(self.pricer(terms), method)(terms, reading)


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_shown(item)}" for key, item in value.items()) + "}"
    return f"<{type(value).__name__}>" if hasattr(value, "this") else repr(value)


class BuiltInEngine(PricingEngine):
    _qlext: _BuiltInDelegate
    _qlext_class: ClassVar[type[Delegate]] = _BuiltInDelegate

    def __init__(self, build: Callable[..., Pricer], **arguments: Any) -> None:
        """``build(**arguments)`` checks them, and is called again whenever one is assigned."""
        self._qlext.construct(self, build, arguments)

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattr__(self, name: str) -> Any:
            if name != "_qlext" and self._qlext.is_argument(name):
                return self._qlext.hand_out(name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _assigning(self, name: str, value: Any) -> dict[str, Any]:
        """The arguments that change when that one is assigned."""
        return {name: value}

    def __repr__(self) -> str:
        if self._qlext.setup is None:
            return super().__repr__()
        self._qlext.poll()
        built_in = next(base for base in type(self).__mro__ if issubclass(base, BuiltInEngine) and not is_users(base))
        parameters = inspect.signature(built_in.__init__).parameters
        given = {name: _shown(value) for name, value in self._qlext.setup.arguments.items()}
        shown = (f"{name}={text}" for name, text in given.items() if text != repr(parameters[name].default))
        return f"{type(self).__name__}({', '.join(shown)})"

    def calculate(self, terms: Any) -> float:
        return current_pricer(self, terms).price(terms)[0]

    def greeks(self, terms: Any) -> dict[str, float]:
        return current_pricer(self, terms).greeks(terms, None)

    def error_estimate(self, terms: Any) -> float | None:
        return current_pricer(self, terms).error_estimate(terms, None)

    def additional_results(self, terms: Any) -> dict[str, Any]:
        return current_pricer(self, terms).additional_results(terms, None)


def current_pricer(engine: BuiltInEngine, terms: object = None) -> Pricer:
    engine._qlext.poll()
    return engine._qlext.pricer(terms)


def pricer_of(engine: object, terms: object = None) -> Pricer | None:
    """The pricer of a built-in engine, or of a user's subclass, which may give another price."""
    return current_pricer(engine, terms) if isinstance(engine, BuiltInEngine) else None


def is_unchanged(engine: object) -> bool:
    """Whether the engine's price and Greeks are its pricer's, so that a book may go straight to that."""
    return isinstance(engine, BuiltInEngine) and not overrides(engine, BuiltInEngine, "calculate", "greeks")


def arguments_of(engine: BuiltInEngine) -> dict[str, Any]:
    """The arguments that it prices with, as the user gave them. A subclass may show others under the same names."""
    current_pricer(engine)
    assert engine._qlext.setup is not None
    return {name: copy_of(value) for name, value in engine._qlext.setup.arguments.items()}
