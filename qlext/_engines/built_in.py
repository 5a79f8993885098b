"""The public face of a built-in engine: its arguments as attributes, in front of a `Pricer`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from qlext._bridge.engine import PricingEngine, follow, is_users
from qlext._bridge.observe import Node
from qlext._bridge.results import FROM_READING
from qlext._engines.pricer import Pricer
from qlext._errors import RefusedError
from qlext._instruments.cash_settled import CashTerms

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class _Setup:
    build: Callable[..., Pricer]
    arguments: dict[str, Any]
    settable: frozenset[str]  # less any names that a subclass uses for attributes of its own
    pricer: Pricer
    replaced: Node


def _while_constructing(initialise: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialise)
    def marked(self: "BuiltInEngine", *arguments: Any, **options: Any) -> None:
        vars(self)[_CONSTRUCTING] = vars(self).get(_CONSTRUCTING, 0) + 1
        try:
            initialise(self, *arguments, **options)
        finally:
            vars(self)[_CONSTRUCTING] -= 1

    return marked


_CONSTRUCTING, _SETUP = "_BuiltInEngine__constructing", "_BuiltInEngine__setup"


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"<{type(value).__name__}>" if hasattr(value, "this") else repr(value)


def _from_reading(method: Callable[[Any, Any, Any], Result]) -> Callable[[Any, Any], Result]:
    """An instrument passes the reading behind its value, so that its results agree if the market moves in silence."""

    def afresh(self: Any, terms: Any) -> Result:
        return method(self, terms, None)

    afresh.__name__, afresh.__doc__ = method.__name__, getattr(PricingEngine, method.__name__).__doc__
    FROM_READING[afresh] = method
    return afresh


class BuiltInEngine(PricingEngine):
    _PricingEngine__is_built_in = True
    __setup: _Setup

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_users(cls) and "__init__" in vars(cls):
            cls.__init__ = _while_constructing(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, build: Callable[..., Pricer], **arguments: Any) -> None:
        """``build(**arguments)`` checks them, and is called again whenever one is assigned."""
        pricer, attributes, previous = build(**arguments), vars(self), vars(self).get(_SETUP)
        if previous is None:
            taken = {name for name, value in attributes.items() if value is None or value is not arguments.get(name)}
            settable = frozenset(name for name in arguments if name not in taken and not hasattr(type(self), name))
        else:
            settable = previous.settable
        attributes.update({name: arguments[name] for name in settable})
        attributes[_SETUP] = _Setup(build, arguments, settable, pricer, Node())
        if previous is not None:
            previous.replaced.changed()
        follow(self, [*arguments.values(), *pricer.kept])

    def __setattr__(self, name: str, value: Any) -> None:
        setup = vars(self).get(_SETUP)
        if setup is not None and name in setup.settable:
            if not vars(self).get(_CONSTRUCTING):
                BuiltInEngine.__init__(self, setup.build, **self._assigned(setup.arguments, name, value))
                return
            if value is None or value is not setup.arguments[name]:
                vars(self)[_SETUP] = dataclasses.replace(setup, settable=setup.settable - {name})
        super().__setattr__(name, value)

    def update(self) -> None:
        """Mark this engine's prices as out of date."""
        if _SETUP in vars(self):
            self.__setup.replaced.changed()  # books listen to the market, and not to each engine
        super().update()

    def _assigned(self, arguments: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
        return {**arguments, name: value}

    def __repr__(self) -> str:
        if _SETUP not in vars(self):
            return super().__repr__()
        built_in = next(base for base in type(self).__mro__ if issubclass(base, BuiltInEngine) and not is_users(base))
        parameters, arguments = inspect.signature(built_in.__init__).parameters, self.__setup.arguments
        given = {name: _shown(value) for name, value in arguments.items()}
        shown = (f"{name}={text}" for name, text in given.items() if text != repr(parameters[name].default))
        return f"{type(self).__name__}({', '.join(shown)})"

    def _PricingEngine__check(self, terms: Any) -> None:
        is_new = type(terms) is CashTerms and self.max_assets <= 2
        if is_new and any(getattr(type(self), name) is not getattr(BuiltInEngine, name) for name in _RESULTS):
            raise RefusedError(
                f"instrument is a CashSettledOption; {type(self).__name__} overrides a result, and its terms would "
                "not show the payment date or the fixings. Use the built-in engine"
            )
        self.__setup.pricer.check(terms, type(self).__name__)

    def __serving(self, terms: Any) -> Pricer:
        pricer = self.__setup.pricer
        return pricer.serving(terms) if type(terms) is CashTerms else pricer

    def _PricingEngine__price(self, terms: Any) -> tuple[float, Any]:
        if type(self).calculate is not _CALCULATE or "calculate" in self.__dict__:
            return self.calculate(terms), None
        pricer = self.__setup.pricer
        if type(terms) is CashTerms:
            pricer = pricer.serving(terms)
        value, reading = pricer.price(terms)
        return value, (pricer, reading)

    def calculate(self, terms: Any) -> float:
        return self.__serving(terms).price(terms)[0]

    @_from_reading
    def greeks(self, terms: Any, source: Any) -> dict[str, float]:
        pricer, reading = source or (self.__serving(terms), None)
        greeks = pricer.with_risk(terms, reading).greeks()
        del greeks["NPV"]
        return greeks

    @_from_reading
    def error_estimate(self, terms: Any, source: Any) -> float | None:
        pricer, reading = source or (self.__serving(terms), None)
        return pricer.record_of(terms, reading).error_estimate()

    @_from_reading
    def additional_results(self, terms: Any, source: Any) -> dict[str, Any]:
        pricer, reading = source or (self.__serving(terms), None)
        return pricer.details(terms, pricer.record_of(terms, reading))


_RESULTS = ("calculate", "greeks", "error_estimate", "additional_results")
_CALCULATE = BuiltInEngine.calculate


def pricer_of(engine: object, terms: object = None) -> Pricer | None:
    """The pricer of a built-in engine, or of a user's subclass, which may give another price."""
    pricer = vars(engine)[_SETUP].pricer if isinstance(engine, BuiltInEngine) else None
    return pricer.serving(terms) if pricer is not None and type(terms) is CashTerms else pricer


def is_unchanged(engine: object) -> bool:
    """Whether the engine's price and Greeks are its pricer's, so that a book may go straight to that."""
    return isinstance(engine, BuiltInEngine) and all(
        getattr(type(engine), name) is getattr(BuiltInEngine, name) and name not in vars(engine)
        for name in ("calculate", "greeks")
    )


def replaced(engine: BuiltInEngine) -> Node:
    """What changes when the engine is given another pricer."""
    return vars(engine)[_SETUP].replaced
