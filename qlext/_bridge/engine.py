"""The base class of every Python pricing engine."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.delegate import ATTRIBUTE, Delegate, attributes_of, nodes_in
from qlext._bridge.ownership import disinherit
from qlext._bridge.terms import OptionTerms

Engine = TypeVar("Engine", bound="PricingEngine")

OTHER_RESULTS = ("greeks", "error_estimate", "additional_results")


class PricingEngine:
    """Base class of pricing engines written in Python. Override `calculate`, then `attach` the engine.

    Results are cached until the market changes. The engine observes the evaluation date, every QuantLib
    object, handle, model or other engine that it or its class stores as an attribute, and any passed to
    ``super().__init__``. Assigning an attribute reprices.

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

    _qlext: Delegate
    _qlext_class: ClassVar[type[Delegate]] = Delegate

    def __new__(cls: type[Engine], *observables: Any, **options: Any) -> Engine:  # a subclass needn't call __init__
        engine = super().__new__(cls)
        vars(engine)[ATTRIBUTE] = cls._qlext_class(engine)
        return engine

    def __init__(self, *observables: Any) -> None:
        for position, value in enumerate(observables):
            if not nodes_in(value) and not isinstance(value, int | float | None):
                raise wrong_type(f"observables[{position}]", value, "a QuantLib quote, curve, process or handle")
        self._qlext.declare(nodes_in(observables))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        disinherit(cls, PricingEngine, "calculate", OTHER_RESULTS)

    if not TYPE_CHECKING:  # or assigning a misspelt attribute would pass

        def __setattr__(self, name: str, value: Any) -> None:
            store = super().__setattr__
            self._qlext.assign(self, name, value, lambda: store(name, value), sys._getframe(1))

    def __delattr__(self, name: str) -> None:
        delete = super().__delattr__
        Delegate.assign(self._qlext, self, name, None, lambda: delete(name), sys._getframe(1))

    def __copy__(self: Engine) -> Engine:
        return _copied(self, lambda value: value)

    def __deepcopy__(self: Engine, memo: dict[int, object]) -> Engine:
        return _copied(self, lambda value: copy.deepcopy(value, memo))

    def update(self) -> None:
        """Mark this engine's prices as out of date. Call it after changing something inside an attribute."""
        self._qlext.update(self)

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


def _copied(engine: Engine, copy_of: Callable[[object], object]) -> Engine:
    """An engine with the same attributes, and a delegate of its own."""
    twin = engine.__new__(type(engine))
    for name, value in attributes_of(engine).items():
        object.__setattr__(twin, name, copy_of(value))
    twin._qlext.take_after(engine._qlext, twin)
    return twin


def delegate_of(engine: PricingEngine) -> Delegate:
    return engine._qlext


def is_built_in(engine: PricingEngine) -> bool:
    """Whether it is one of qlext's engines, or of a subclass of one."""
    return engine._qlext_class is not Delegate
