"""The methods that an instrument gains, and `attach`, which gives them to an existing object."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import QuantLib as ql

from qlext._bridge.attachment import Attachment
from qlext._bridge.basket import read_weights, restore_native_engine, set_native_engine
from qlext._bridge.engine import PricingEngine
from qlext._bridge.observe import Node
from qlext._bridge.payoff import read_payoff
from qlext._errors import NotProvidedError, RefusedError, wrong_type

Instrument = TypeVar("Instrument")


def greek(name: str, meaning: str) -> Callable[[Any], float]:
    """An instrument's method for one Greek, which falls back on QuantLib's own under a native engine."""

    def method(self: Any) -> float:
        attachment = self._attachment
        if attachment is None:
            return self._native(name)
        return attachment.greeks.get(name) or attachment.greek(self, name)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = meaning
    return method


class Attached:
    """Routes an instrument's results to its Python engine, or to QuantLib while it has none."""

    _attachment: Attachment | None = None
    _inputs: Sequence[Node] = ()  # what the contract itself depends on
    _setup: Node | None = None  # changes with the engine or with freezing; books depend on it

    def _read_terms(self, engine: PricingEngine) -> Any:
        raise NotImplementedError

    def _native(self, name: str) -> Any:
        method = getattr(super(), name, None)
        if method is None:
            raise NotProvidedError(f"{name} not provided by the native engine")
        return method()

    def _use(self, attachment: Attachment | None) -> None:
        previous, self._attachment = self._attachment, attachment
        if previous is not None and previous.frozen and attachment is not None:
            attachment.freeze(self)
        self._setup_changed()
        if told := attachment or previous:
            told.notify()

    def _setup_changed(self) -> None:
        if self._setup is not None:
            self._setup.changed()

    def setPricingEngine(self, engine: Any) -> None:
        """Price with ``engine`` from now on: a qlext `PricingEngine`, a native engine, or ``None``."""
        if isinstance(engine, PricingEngine):
            attach(self, engine)
        else:
            set_native_engine(self, engine)
            self._use(None)

    def pricingEngine(self) -> Any:
        """The engine in use."""
        return self._native("pricingEngine") if self._attachment is None else self._attachment.engine

    def NPV(self) -> float:
        """The present value, in the payoff's currency; 0 once expired."""
        attachment = self._attachment
        if attachment is None:
            return self._native("NPV")
        value = attachment.value
        return attachment.calculate(self) if value is None else value

    def errorEstimate(self) -> float:
        """A bound on the numerical error of ``NPV()``, in the same units."""
        return self._native("errorEstimate") if self._attachment is None else self._attachment.error_estimate(self)

    def additionalResults(self) -> dict[str, Any]:
        """What the engine read and worked out."""
        if self._attachment is None:
            return self._native("additionalResults")
        return self._attachment.additional_results(self)

    def valuationDate(self) -> Any:
        """Not provided by Python engines, as by QuantLib's option engines."""
        if self._attachment is None:
            return self._native("valuationDate")
        raise NotProvidedError("valuation date not provided")

    def freeze(self) -> None:
        """Keep giving the present results, whatever the market does, until ``unfreeze()``."""
        self._setup_changed()
        if self._attachment is None:
            self._native("freeze")
        else:
            self._attachment.freeze(self)

    def unfreeze(self) -> None:
        """Follow the market again."""
        self._setup_changed()
        if self._attachment is None:
            self._native("unfreeze")
        else:
            self._attachment.unfreeze()

    def recalculate(self) -> None:
        """Read the market afresh and reprice, even if frozen."""
        if self._attachment is None:
            self._native("recalculate")
        else:
            self._attachment.recalculate(self)

    def deepUpdate(self) -> None:
        """Read the market afresh at the next request."""
        if self._attachment is None:
            self._native("deepUpdate")
        else:
            self._attachment.forget_upstream()
            self._attachment.changed()

    delta = greek("delta", "Change in value per unit of spot; on a spread, of both spots together.")
    gamma = greek("gamma", "Change in ``delta()`` per unit of the same move.")
    vega = greek("vega", "Change in value per unit (not per 1%) of a parallel shift in every vol.")


class _AttachedOption(Attached):
    theta = greek("theta", "Change in value per year of time passing.")
    rho = greek("rho", "Change in value per unit of a parallel shift in risk-free and discount zero rates.")
    dividendRho = greek("dividendRho", "Change in value per unit of a parallel shift in dividend yields.")
    strikeSensitivity = greek("strikeSensitivity", "Change in value per unit of strike.")

    def _read_terms(self, engine: PricingEngine) -> Any:
        return _read_option(self, engine)


class _Vanilla(_AttachedOption, ql.VanillaOption):
    deltaForward = greek("deltaForward", "Change in value per unit of the forward.")
    elasticity = greek("elasticity", "``delta()`` times spot over value.")
    thetaPerDay = greek("thetaPerDay", "``theta()`` over 365.")
    itmCashProbability = greek("itmCashProbability", "The probability of exercise.")
    skewSensitivity = greek("skewSensitivity", "Change in value per unit of the smile's slope, d vol / d strike.")


class _Basket(_AttachedOption, ql.BasketOption):
    delta1 = greek("delta1", "Change in value per unit of the first process's spot.")
    delta2 = greek("delta2", "Change in value per unit of the second process's spot.")
    gamma1 = greek("gamma1", "Change in ``delta1()`` per unit of the first spot.")
    gamma2 = greek("gamma2", "Change in ``delta2()`` per unit of the second spot.")
    crossGamma = greek("crossGamma", "Change in ``delta1()`` per unit of the second spot.")
    vega1 = greek("vega1", "Change in value per unit of a parallel shift in the first process's vols.")
    vega2 = greek("vega2", "Change in value per unit of a parallel shift in the second process's vols.")
    correlationSensitivity = greek("correlationSensitivity", "Change in value per unit of correlation.")


ATTACHABLE = (ql.VanillaOption, ql.BasketOption)


@functools.cache
def _attached_class(original: type) -> type:
    mixin = _Vanilla if issubclass(original, ql.VanillaOption) else _Basket
    # A user's subclass comes first, so that its overrides still run and reach ours through super().
    bases = (mixin,) if original in ATTACHABLE else (original, mixin)
    return type(original.__name__, bases, {"__module__": original.__module__, "__doc__": original.__doc__})


def _read_option(option: Any, engine: PricingEngine) -> Any:
    exercise = option.exercise()
    if (style := exercise.type()) != ql.Exercise.European:
        name = "American" if style == ql.Exercise.American else "Bermudan"
        raise RefusedError(f"the exercise is {name}; for {type(engine).__name__} it must be European")
    previous = getattr(option, "_attachment", None)
    terms = previous and previous.terms
    terms = terms or dataclasses.replace(read_payoff(option.payoff()), expiry=exercise.lastDate())
    engine._check(terms)
    if isinstance(option, ql.BasketOption) and len(terms.weights) == 1:
        if option.isExpired():
            return None
        native = ql.Instrument.pricingEngine(option) if hasattr(ql.Instrument, "pricingEngine") else None
        try:
            terms = read_weights(option, terms)
            engine._check(terms)
        except RefusedError:
            restore_native_engine(option, native)
            raise
    return terms


def attach(instrument: Instrument, engine: PricingEngine) -> Instrument:
    """Make ``instrument`` itself price with the Python ``engine``, and return it.

    It stays an instance of its QuantLib class, and its ``setPricingEngine`` then takes either kind of engine.
    A trade that the engine can't price is refused here, by name.
    """
    subject: Any = instrument
    if not isinstance(subject, ql.Instrument):
        raise wrong_type("instrument", subject, "a ql.VanillaOption, ql.BasketOption or DigitalCapFloor")
    if not isinstance(engine, PricingEngine):
        raise wrong_type("engine", engine, "a qlext.PricingEngine (a native one goes to setPricingEngine)")
    if not isinstance(subject, engine.instrument_type) or not isinstance(subject, (Attached, *ATTACHABLE)):
        raise RefusedError(
            f"instrument is a {type(subject).__name__}; for {type(engine).__name__} it must be a "
            f"{engine.instrument_type.__name__}"
        )
    if isinstance(subject, Attached):
        terms = subject._read_terms(engine)
    else:
        terms = _read_option(subject, engine)
        subject.__class__ = _attached_class(subject.__class__)
    set_native_engine(subject, None)  # so that C++ fails loudly rather than pricing with the old engine
    subject._use(Attachment(subject, engine, terms, subject._inputs))
    return instrument


def attachment_of(name: str, instrument: Any) -> Attachment:
    """The attachment of an argument that must have a Python engine."""
    if not isinstance(instrument, Attached) or instrument._attachment is None:
        raise RefusedError(f"{name} is a {type(instrument).__name__} with no qlext engine; attach one first")
    return instrument._attachment
