"""The base class of every Python pricing engine."""

from collections.abc import Mapping
from typing import Any, ClassVar

import QuantLib as ql

from qlext._bridge.observe import Node, Source, is_observable
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms
from qlext._errors import RefusedError, wrong_type


def _nodes_in(value: Any) -> list[Node]:
    """A node for each QuantLib object, handle or engine that ``value`` is, or holds as a list, tuple or dict."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [found for item in value for found in _nodes_in(item)]
    if isinstance(value, PricingEngine):
        return [value._node]
    if isinstance(value, Node):
        return [value]
    return [Source.of(value)] if is_observable(value) else []


class PricingEngine:
    """Base class of pricing engines written in Python. Override `calculate`, then `attach` the engine.

    Results are cached until the market changes. The engine observes the evaluation date, every QuantLib
    object, handle or other engine that it stores as an attribute, and any passed to ``super().__init__``.

    Three class attributes say what it prices, and anything else is refused before `calculate` sees it.

    Attributes:
        instrument_type: ``ql.VanillaOption`` (the default) or ``ql.BasketOption``, for spreads.
        payoffs: Any of ``"plain"`` (the default), ``"cash"``, ``"asset"`` and ``"gap"``.
        weighted: Whether it takes spreads with weights other than (1, -1). False by default.
    """

    instrument_type: ClassVar[type] = ql.VanillaOption
    payoffs: ClassVar[tuple[str, ...]] = ("plain",)
    weighted: ClassVar[bool] = False

    _node: Node
    # False once a subclass changes the price, so that nothing reaches around `calculate` to the parent's.
    _is_builtin: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        order = cls.__mro__[: cls.__mro__.index(PricingEngine)]

        def definers(name: str) -> list[int]:
            return [place for place, base in enumerate(order) if name in vars(base)]

        prices = definers("calculate")
        cls._is_builtin = bool(prices) and all(
            order[i].__module__.startswith("qlext.") for i in prices + definers("greeks")
        )
        if len(prices) > 1 and not order[prices[0]].__module__.startswith("qlext."):
            for name in ("greeks", "error_estimate", "additional_results"):  # inherited ones are the overridden price's
                if min(definers(name), default=0) > prices[0]:
                    setattr(cls, name, getattr(PricingEngine, name))

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        engine = super().__new__(cls)
        object.__setattr__(engine, "_node", Node())
        return engine

    def __init__(self, *observables: Any) -> None:
        for position, value in enumerate(observables):
            if not self._observe(value) and not isinstance(value, int | float | None):
                raise wrong_type(f"observables[{position}]", value, "a QuantLib quote, curve, process or handle")

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        self._observe(value)

    def _observe(self, value: Any) -> bool:
        nodes = _nodes_in(value)
        if added := [node for node in nodes if node is not self._node and node not in self._node.inputs]:
            self._node.inputs.extend(added)
            self.update()
        return bool(nodes)

    def update(self) -> None:
        """Mark this engine's prices as out of date. Call it after changing a plain attribute that they use."""
        self._node.changed()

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

    def _check(self, terms: OptionTerms) -> None:
        name = type(self).__name__
        if terms.payoff not in self.payoffs:
            known = " or ".join(PAYOFF_NAMES.get(payoff, payoff) for payoff in self.payoffs)
            raise RefusedError(f"the payoff is {PAYOFF_NAMES[terms.payoff]}; for {name} it must be {known}")
        if terms.weights not in ((1.0,), (1.0, -1.0)) and not self.weighted:
            raise RefusedError(
                f"the spread's weights are {terms.weights}; for {name} they must be (1, -1), unless the class "
                "sets weighted = True and reads terms.weights"
            )
