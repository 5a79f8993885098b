"""The base class of every Python pricing engine."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.holdings import is_observable, observables_in
from qlext._bridge.observe import Node, Source, clock
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms, contract_of
from qlext._errors import RefusedError

_NODE = "_PricingEngine__node"  # mangled, so that no subclass can collide with it


def _nodes_in(value: object) -> list[Node]:
    """A node for each QuantLib object, handle or engine that ``value`` is, or holds as a container or a model."""
    if hasattr(value, "characteristic_function") and not isinstance(value, type | PricingEngine):
        return [Source.of(held) for held in observables_in(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif hasattr(value, "iloc") or isinstance(value, np.ndarray):
        cells = np.asarray(value)
        value = cells.ravel().tolist() if cells.dtype == object else []
    elif type(value).__module__.startswith("QuantLib") and type(value).__name__.endswith(
        ("ProcessVector", "HandleVector")
    ):
        value = list(value)  # type: ignore[call-overload]
    if isinstance(value, list | tuple | set | frozenset):
        return [found for item in value for found in _nodes_in(item)]
    if isinstance(value, PricingEngine):
        return [node_of(value)]
    if isinstance(value, Node):
        return [value]
    if is_observable(value):
        return [Source.of(value)]
    return []


class PricingEngine:
    """Base class of pricing engines written in Python. Override `calculate`, then `attach` the engine.

    Results are cached until the market changes. The engine observes the evaluation date, every QuantLib
    object, handle, model or other engine that it or its class stores as an attribute, and any passed to
    ``super().__init__``.

    Four class attributes say what it prices, and anything else is refused before `calculate` sees it.

    Attributes:
        instrument_type: ``ql.VanillaOption`` (the default) or ``ql.BasketOption``, for spreads.
        payoffs: Any of ``"plain"`` (the default), ``"cash"``, ``"asset"`` and ``"gap"``.
        weighted: Whether it takes spreads with weights other than (1, -1). False by default.
        max_assets: 2 by default. Above that, it takes baskets of up to so many assets, with weights of any signs.
    """

    instrument_type: ClassVar[type] = ql.VanillaOption
    payoffs: ClassVar[tuple[str, ...]] = ("plain",)
    weighted: ClassVar[bool] = False
    max_assets: ClassVar[int] = 2

    __is_built_in = False
    __node: Node

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        order = cls.__mro__[: cls.__mro__.index(PricingEngine)]

        def definers(name: str) -> list[int]:
            return [place for place, base in enumerate(order) if name in vars(base)]

        prices = definers("calculate")
        if len(prices) > 1:
            for name in ("greeks", "error_estimate", "additional_results"):  # inherited ones are the overridden price's
                if min(definers(name), default=0) > prices[0]:
                    setattr(cls, name, getattr(PricingEngine, name))

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        engine = super().__new__(cls)
        object.__setattr__(engine, _NODE, Node([clock(), *_nodes_in(cls.__class_attributes())]))
        return engine

    @classmethod
    def __class_attributes(cls) -> list[object]:
        return [value for base in cls.__mro__[:-1] if is_users(base) for value in vars(base).values()]

    def __init__(self, *observables: Any) -> None:
        for position, value in enumerate(observables):
            if not _nodes_in(value) and not isinstance(value, int | float | None):
                raise wrong_type(f"observables[{position}]", value, "a QuantLib quote, curve, process or handle")
        if self.__observe(observables):
            self.__node.changed()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self.__observe(value):
            self.__node.changed()

    def __observe(self, value: object) -> bool:
        node = self.__node
        added = [found for found in dict.fromkeys(_nodes_in(value)) if found is not node and found not in node.inputs]
        node.inputs += added
        return bool(added)

    def __twin(self, copied: Callable[[object], object]) -> Any:
        twin = self.__new__(type(self))
        node, state = twin.__node, self.__reduce_ex__(4)[2]
        for attributes in state if isinstance(state, tuple) else (state,):  # a second dict holds any slots
            for name, value in attributes.items():
                object.__setattr__(twin, name, node if value is self.__node else copied(value))
        node.set_inputs(self.__node.inputs)
        return twin

    def __copy__(self) -> Any:
        return self.__twin(lambda value: value)

    def __deepcopy__(self, memo: dict[int, object]) -> Any:
        twin = self.__twin(lambda value: copy.deepcopy(value, memo))
        twin.update()
        return twin

    def update(self) -> None:
        """Mark this engine's prices as out of date. Call it after changing a plain attribute that they use."""
        self.__observe([*_attributes(self), *self.__class_attributes()])
        self.__node.changed()

    def __check(self, terms: OptionTerms) -> None:
        pass

    def __price(self, terms: OptionTerms) -> tuple[float, Any]:
        return self.calculate(terms), None

    def calculate(self, terms: OptionTerms) -> float:
        """The present value of an unexpired option with these terms."""
        raise NotImplementedError(f"{type(self).__name__} must define calculate(self, terms)")

    def greeks(self, terms: OptionTerms) -> Mapping[str, float]:
        """Greeks by the instrument's method name, such as ``{"delta": 0.5}``. Called only when one is asked for."""
        return {}

    def error_estimate(self, terms: OptionTerms) -> float | None:
        """A bound on the value's numerical error, in the value's units, or ``None`` for not provided."""
        return None

    def additional_results(self, terms: OptionTerms) -> Mapping[str, Any]:
        """What ``additionalResults()`` shows."""
        return {}


def price_of(engine: PricingEngine) -> Callable[[Any], tuple[float, Any]]:
    """Gives the value, and from a built-in engine the reading of the market behind it."""
    return engine._PricingEngine__price  # type: ignore[attr-defined]


def observe_attributes(engine: PricingEngine, instrument: ql.Instrument) -> None:
    """Catch up with attributes that were set behind its back, but never follow an instrument that it prices."""
    node = node_of(engine)
    if is_users(type(engine)):
        node.inputs += [found for found in _nodes_in(_attributes(engine)) if found not in (node, *node.inputs)]
        node.arm()
    if any(type(found) is Source and found.watched[0] is instrument for found in node.inputs):
        node.set_inputs([found for found in node.inputs if found is not Source.of(instrument)])
        node.arm()


def _attributes(engine: PricingEngine) -> list[object]:
    slots = (name for base in type(engine).__mro__ for name in vars(base).get("__slots__", ()))
    return [*vars(engine).values(), *(getattr(engine, name, None) for name in slots if not name.startswith("__"))]


def is_users(owner: type) -> bool:
    return not owner.__module__.startswith(("qlext.", "QuantLib"))


def node_of(engine: PricingEngine) -> Node:
    """What changes when the engine's prices do."""
    return getattr(engine, _NODE)


def follow(engine: PricingEngine, arguments: list[object]) -> None:
    """Observe a built-in engine's ``arguments``, and let go of those that they replace."""
    node = node_of(engine)
    kept = node.inputs if is_users(type(engine)) else [clock()]  # a subclass may use them still
    node.set_inputs(dict.fromkeys([*kept, *_nodes_in(arguments)]))
    node.changed()


def is_built_in(engine: PricingEngine) -> bool:
    return engine._PricingEngine__is_built_in  # type: ignore[attr-defined]


def check_payoff(engine: PricingEngine, terms: OptionTerms) -> None:
    if terms.payoff not in engine.payoffs:
        known = " or ".join(PAYOFF_NAMES.get(payoff, payoff) for payoff in engine.payoffs)
        raise RefusedError(
            f"the payoff is {PAYOFF_NAMES[terms.payoff]}; for {type(engine).__name__} it must be {known}"
        )


def _check_weights(engine: PricingEngine, terms: OptionTerms) -> None:
    name, weights = type(engine).__name__, terms.weights
    if len(weights) > engine.max_assets:
        count = "three or more" if engine.max_assets == 2 else len(weights)
        raise RefusedError(
            f"the payoff is a basket of {count} assets; for {name} it must have at most {engine.max_assets}, its "
            "max_assets. QuadratureBasketEngine takes more"
        )
    if engine.max_assets > 2:
        return
    if not min(weights) < 0.0 < max(weights):
        shown = (
            "weights that aren't of opposite signs" if contract_of(terms).weights_are_relative else f"weights {weights}"
        )
        raise RefusedError(
            f"the payoff is an average basket with {shown}; for {name} it must have one positive and one negative "
            "weight. QuadratureBasketEngine takes any"
        )
    if not engine.weighted:
        raise RefusedError(
            f"the spread's weights are {weights}; for {name} they must be (1, -1), unless the class "
            "sets weighted = True and reads terms.weights"
        )


def check_terms(engine: PricingEngine, terms: OptionTerms, *, any_weights: bool = False) -> None:
    check_payoff(engine, terms)
    if not any_weights and terms.weights != (1.0, -1.0):
        _check_weights(engine, terms)
    check_arguments(engine, terms)


def check_arguments(engine: PricingEngine, terms: Any) -> None:
    """Whether a built-in engine's own arguments suit the terms."""
    engine._PricingEngine__check(terms)  # type: ignore[attr-defined]
