"""The methods that an instrument gains from `attach`, and how it changes engine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.engine import PricingEngine, check_payoff, check_terms
from qlext._bridge.handover import NativeState, take_over
from qlext._bridge.observe import Node
from qlext._bridge.payoff import read_payoff
from qlext._bridge.results import Attachment, Failure, Results, attempt
from qlext._bridge.terms import OptionTerms, describe, replace
from qlext._bridge.weights import read_quantities, read_weights, spread_witness
from qlext._errors import NotProvidedError, RefusedError
from qlext.formulas._arrays import Array

Instrument = TypeVar("Instrument")

_exercise, _payoff = (wheel.method(ql.Option, name) for name in ("exercise", "payoff"))
_is_expired = wheel.method(ql.Instrument, "isExpired")
_style, _last_date = (wheel.method(ql.Exercise, name) for name in ("type", "lastDate"))


def greek(name: str, meaning: str) -> Callable[[Any], float]:
    """An instrument's method for one Greek, which falls back on QuantLib's own under a native engine."""

    def method(self: "Attached") -> float:
        attachment = self._attachment
        if attachment is None:
            return self._native(name)
        value = attachment.greeks.get(name)
        return value if type(value) is float and value - value == 0.0 else attachment.greek(self, name)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = meaning
    return method


class Attached:
    """Routes an instrument's results to its Python engine, or to QuantLib while it has none."""

    _attachment: Attachment | None = None
    _inputs: Sequence[Node] = ()  # what the contract itself depends on
    _native_engine: ql.PricingEngine | None = None
    _frozen_natively = False
    _setup: Node | None = None  # changes with the engine or with freezing; books depend on it

    def _read_terms(self, engine: PricingEngine) -> Any:
        """What ``engine`` is given to price. A trade that it can't price is refused here."""
        raise NotImplementedError

    def _suits(self, engine: PricingEngine) -> bool:
        return isinstance(self, engine.instrument_type)

    def _describe(self) -> str:
        raise NotImplementedError

    def _native(self, name: str) -> Any:
        method = getattr(super(), name, None)
        if method is None:
            raise NotProvidedError(f"{name} not provided by the native engine")
        return method()

    def _use(self, engine: PricingEngine | ql.PricingEngine | None, terms: Any, frozen: Results | None = None) -> None:
        """Change engine as a native instrument does: frozen results stay, and live ones are said to be gone."""
        previous = self._attachment
        if previous is not None and previous.frozen:
            frozen = previous.results
        if frozen is None and not isinstance(engine, PricingEngine):
            self._attachment, self._native_engine = None, engine
            ql.Instrument.setPricingEngine(self, engine)
        else:
            self._attachment, self._frozen_natively = Attachment(self, engine, terms, self._inputs), False
            if frozen is not None:
                self._attachment.hold(frozen)
        self._setup_changed()
        if previous is not None and previous.armed and frozen is None:
            previous.notify()

    def _setup_changed(self) -> None:
        if self._setup is not None:
            self._setup.changed()

    def __repr__(self) -> str:
        attachment = self._attachment
        engine = "no qlext engine" if attachment is None else type(attachment.engine).__name__
        frozen = ", frozen" if attachment is not None and attachment.frozen else ""
        return f"<{type(self).__name__}: {self._describe()}, {engine}{frozen}>"

    def setPricingEngine(self, engine: PricingEngine | ql.PricingEngine | None) -> None:
        """Price with ``engine`` from now on: a qlext `PricingEngine`, a native engine, or ``None``."""
        if isinstance(engine, PricingEngine):
            attach(self, engine)
        elif isinstance(engine, ql.PricingEngine | None):
            self._use(engine, None)
        else:
            raise wrong_type("engine", engine, "a qlext.PricingEngine, a ql.PricingEngine or None")

    def pricingEngine(self) -> PricingEngine | ql.PricingEngine:
        """The engine in use."""
        return self._native("pricingEngine") if self._attachment is None else self._attachment.engine

    def NPV(self) -> float:
        """The present value, in the payoff's currency; 0 once expired."""
        attachment = self._attachment
        if attachment is None:
            return self._native("NPV")
        value = attachment.value
        return attachment.npv(self) if value is None else value

    def errorEstimate(self) -> float:
        """A bound on the numerical error of ``NPV()``, in the same units."""
        return self._native("errorEstimate") if self._attachment is None else self._attachment.error_estimate(self)

    def additionalResults(self) -> dict[str, Any]:
        """What the engine read and worked out."""
        if self._attachment is None:
            return self._native("additionalResults")
        return self._attachment.additional_results(self)

    def valuationDate(self) -> ql.Date:
        """Not provided by Python engines, as by QuantLib's option engines."""
        if self._attachment is None:
            return self._native("valuationDate")
        raise NotProvidedError("valuation date not provided")

    def freeze(self) -> None:
        """Keep giving the present results, whatever the market does, until ``unfreeze()``."""
        self._setup_changed()
        if self._attachment is not None:
            self._attachment.freeze(self)
        # C++ would hold whatever it last worked out, which may be from before qlext's engine.
        elif isinstance(value := attempt(self._native, "NPV"), Failure) and not self._frozen_natively:
            ql.Instrument.setPricingEngine(self, None)
            self._use(self._native_engine, None, {"value": value})
        else:
            self._frozen_natively = True
            self._native("freeze")

    def unfreeze(self) -> None:
        """Follow the market again."""
        attachment = self._attachment
        self._setup_changed()
        if attachment is None:
            self._frozen_natively = False
            self._native("unfreeze")
        elif attachment.is_python:
            attachment.unfreeze()
        else:
            self._hand_back(attachment)
            attachment.notify()

    def _hand_back(self, attachment: Attachment) -> None:
        self._attachment = None
        self._use(attachment.engine, None)

    def recalculate(self) -> None:
        """Read the market afresh and reprice, even if frozen."""
        attachment = self._attachment
        if attachment is None:
            self._native("recalculate")
        elif attachment.is_python:
            self._setup_changed()
            attachment.recalculate(self)
        else:
            with wheel.deferred_updates():
                self._hand_back(attachment)
                self._native("freeze")
                try:
                    self._native("recalculate")
                    self._frozen_natively = True
                except RuntimeError:
                    ql.Instrument.setPricingEngine(self, None)
                    self._native("unfreeze")
                    self._attachment = attachment
                    raise

    def deepUpdate(self) -> None:
        """Read the market afresh at the next request."""
        if self._attachment is None:
            self._native("deepUpdate")
            return
        self._setup_changed()
        self._attachment.forget_upstream()
        if self._attachment.armed:
            self._attachment.changed()

    delta = greek("delta", "Change in value per unit of spot; on a spread, of both spots together.")
    gamma = greek("gamma", "Change in ``delta()`` per unit of the same move.")
    vega = greek("vega", "Change in value per unit (not per 1%) of a parallel shift in every vol.")


def by_process(name: str, meaning: str) -> Callable[[Any], Array]:
    def method(self: Attached) -> Array:
        return self._native(name) if self._attachment is None else self._attachment.array(self, name)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = meaning
    return method


class _OptionGreeks(Attached):
    theta = greek("theta", "Change in value per year of time passing.")
    rho = greek("rho", "Change in value per unit of a parallel shift in risk-free and discount zero rates.")
    dividendRho = greek("dividendRho", "Change in value per unit of a parallel shift in dividend yields.")
    strikeSensitivity = greek("strikeSensitivity", "Change in value per unit of strike.")


class VanillaGreeks(_OptionGreeks):
    deltaForward = greek("deltaForward", "Change in value per unit of the forward.")
    elasticity = greek("elasticity", "``delta()`` times spot over value.")
    thetaPerDay = greek("thetaPerDay", "``theta()`` over 365.")
    itmCashProbability = greek("itmCashProbability", "The probability of exercise.")
    skewSensitivity = greek("skewSensitivity", "Change in value per unit of the smile's slope, d vol / d strike.")


class BasketGreeks(_OptionGreeks):
    delta1 = greek("delta1", "Change in value per unit of the first process's spot.")
    delta2 = greek("delta2", "Change in value per unit of the second process's spot.")
    gamma1 = greek("gamma1", "Change in ``delta1()`` per unit of the first spot.")
    gamma2 = greek("gamma2", "Change in ``delta2()`` per unit of the second spot.")
    crossGamma = greek("crossGamma", "Change in ``delta1()`` per unit of the second spot.")
    vega1 = greek("vega1", "Change in value per unit of a parallel shift in the first process's vols.")
    vega2 = greek("vega2", "Change in value per unit of a parallel shift in the second process's vols.")
    correlationSensitivity = greek("correlationSensitivity", "Change in value per unit of correlation.")
    deltas = by_process("deltas", "Change in value per unit of each process's spot.")
    vegas = by_process("vegas", "Change in value per unit of a parallel shift in each process's vols.")
    gammas = by_process("gammas", "The matrix of second derivatives in the spots.")
    correlationSensitivities = by_process(
        "correlationSensitivities", "Entry (i, j) is the change in value per unit of that pair's correlation."
    )


class _NativeOption(Attached):
    _option_terms: OptionTerms | None = None  # once known in full

    def _suits(self, engine: PricingEngine) -> bool:
        return _suits(self, engine)

    def _read_terms(self, engine: PricingEngine) -> OptionTerms | None:
        self._option_terms = _read_option(self, engine, self._option_terms)
        return self._option_terms and _as_seen_by(engine, self._option_terms)

    def _describe(self) -> str:
        return describe(self._option_terms or _read_payoff_and_expiry(self))


class _Vanilla(VanillaGreeks, _NativeOption, ql.VanillaOption):
    pass


class _Basket(BasketGreeks, _NativeOption, ql.BasketOption):
    pass


class _Margrabe(BasketGreeks, _NativeOption, ql.MargrabeOption):
    pass


_MIXINS = {ql.VanillaOption: _Vanilla, ql.BasketOption: _Basket, ql.MargrabeOption: _Margrabe}
ATTACHABLE = tuple(_MIXINS)


def _suits(option: ql.Instrument, engine: PricingEngine) -> bool:
    if isinstance(option, ql.MargrabeOption):
        return engine.instrument_type in (ql.BasketOption, ql.MargrabeOption)
    return isinstance(option, engine.instrument_type) and isinstance(option, ATTACHABLE)


def suits(instrument: ql.Instrument, engine: PricingEngine) -> bool:
    """Whether it is the kind of instrument that the engine prices."""
    return instrument._suits(engine) if isinstance(instrument, Attached) else _suits(instrument, engine)


@functools.cache
def _attached_class(original: type) -> type:
    mixin = next(mixin for native, mixin in _MIXINS.items() if issubclass(original, native))
    # A user's subclass comes first, so that its overrides still run and reach ours through super().
    bases = (mixin,) if original in ATTACHABLE else (original, mixin)
    return type(original.__name__, bases, {"__module__": original.__module__, "__doc__": original.__doc__})


def _read_payoff_and_expiry(option: ql.Option) -> OptionTerms:
    unwrapped = wheel.unwrap(option)
    exercise = wheel.unwrap(_exercise(unwrapped))
    if (style := _style(exercise)) != ql.Exercise.European:
        name = "American" if style == ql.Exercise.American else "Bermudan"
        raise RefusedError(f"the exercise is {name}; for a qlext engine it must be European")
    terms = OptionTerms("plain", 1, 0.0) if isinstance(option, ql.MargrabeOption) else read_payoff(_payoff(unwrapped))
    return replace(terms, expiry=_last_date(exercise))


def _as_seen_by(engine: PricingEngine, terms: OptionTerms) -> OptionTerms:
    """An engine for two assets isn't shown further weights of 0."""
    weights = terms.weights
    return (
        replace(terms, weights=weights[:2]) if engine.max_assets == 2 < len(weights) and not any(weights[2:]) else terms
    )


def _read_option(
    option: ql.Option, engine: PricingEngine, known: OptionTerms | None, complaint: str = ""
) -> OptionTerms | None:
    terms = known or _read_payoff_and_expiry(option)
    check_payoff(engine, terms)
    if isinstance(option, ql.VanillaOption):
        return terms
    if known is None:
        if _is_expired(wheel.unwrap(option)):
            return None
        is_margrabe = isinstance(option, ql.MargrabeOption)
        terms = (
            read_quantities(option, terms) if is_margrabe else read_weights(option, terms, engine.max_assets, complaint)
        )
    check_terms(engine, _as_seen_by(engine, terms))
    return terms


def _adopt(instrument: ql.Instrument) -> Attached:
    if not isinstance(instrument, Attached):
        instrument.__class__ = _attached_class(instrument.__class__)
    return instrument


def _leave_native(instrument: ql.Instrument, engine: PricingEngine) -> None:
    """The C++ object is left with no engine, so that C++ fails loudly rather than pricing with the old one."""
    native: NativeState | None = None
    known_frozen = getattr(instrument, "_frozen_natively", False)
    try:
        if isinstance(instrument, ql.BasketOption):  # reading its weights will disturb its native engine
            native = take_over(instrument, known_frozen, spread_witness())
        elif isinstance(instrument, ql.MargrabeOption):
            native = take_over(instrument, known_frozen)
        if isinstance(instrument, Attached):
            terms = instrument._read_terms(engine)
        else:
            terms = _read_option(instrument, engine, None, native.complaint if native else "")
            _adopt(instrument)._option_terms = terms  # type: ignore[attr-defined]
            terms = terms and _as_seen_by(engine, terms)
    except RefusedError:
        if native is not None and native.frozen is not None:
            _adopt(instrument)._use(native.engine, None, native.frozen)
        elif native is not None:
            ql.Instrument.setPricingEngine(instrument, native.engine)
        raise
    instrument._use(engine, terms, (native or take_over(instrument, known_frozen)).frozen)
    if not wheel.CAN_DEFER:  # its observers last heard of it half way here
        instrument._attachment.notify()


def attach(instrument: Instrument, engine: PricingEngine) -> Instrument:
    """Make ``instrument`` itself price with the Python ``engine``, and return it.

    It stays an instance of its QuantLib class, and its ``setPricingEngine`` then takes either kind of engine.
    A trade that the engine can't price is refused here, by name.
    """
    subject: Any = instrument
    if not isinstance(subject, ql.Instrument):
        raise wrong_type(
            "instrument", subject, "a ql.VanillaOption, ql.BasketOption, ql.MargrabeOption or one of qlext's"
        )
    if not isinstance(engine, PricingEngine):
        raise wrong_type("engine", engine, "a qlext.PricingEngine (a native one goes to setPricingEngine)")
    if not suits(subject, engine):
        raise RefusedError(
            f"instrument is a {type(subject).__name__}; for {type(engine).__name__} it must be a "
            f"{engine.instrument_type.__name__}"
        )
    with wheel.deferred_updates():  # observers see the finished change, and nothing on the way to it
        if isinstance(subject, Attached) and subject._attachment is not None:
            subject._use(engine, subject._read_terms(engine))
        else:
            _leave_native(subject, engine)
    return instrument


def attachment_of(instrument: object) -> Attachment | None:
    """The instrument's link to its Python engine, if it has one."""
    attachment = instrument._attachment if isinstance(instrument, Attached) else None
    return attachment if attachment is not None and attachment.is_python else None


def require_attachment(name: str, instrument: object) -> Attachment:
    if (attachment := attachment_of(instrument)) is None:
        raise RefusedError(f"{name} is a {type(instrument).__name__} with no qlext engine; attach one first")
    return attachment


def is_frozen(instrument: ql.Instrument) -> bool:
    return isinstance(instrument, Attached) and instrument._attachment is not None and instrument._attachment.frozen


def setup_of(instrument: Attached) -> Node:
    """What changes when the instrument changes its engine, or is frozen or unfrozen."""
    instrument._setup = instrument._setup or Node()
    return instrument._setup


def description_of(instrument: ql.Instrument) -> str:
    return type(instrument).__name__ + (f", {instrument._describe()}" if isinstance(instrument, Attached) else "")
