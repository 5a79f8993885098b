"""The methods that an instrument gains from `attach`, and how it changes engine."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.components import component_of
from qlext._bridge.engine import PricingEngine, delegate_of
from qlext._bridge.handover import native_results
from qlext._bridge.observe import Node, Setups
from qlext._bridge.ownership import is_users, overrides
from qlext._bridge.payoff import read_payoff
from qlext._bridge.refusals import check_payoff, check_terms
from qlext._bridge.results import Attachment, Failure, Results, attempt, notify
from qlext._bridge.terms import OptionTerms, describe, replace
from qlext._bridge.weights import read_weights
from qlext._errors import NotProvidedError, RefusedError
from qlext.formulas._arrays import Array

Instrument = TypeVar("Instrument")

_exercise, _payoff = (wheel.method(ql.Option, name) for name in ("exercise", "payoff"))
_is_expired, _set_engine, _freeze, _unfreeze = (
    wheel.method(ql.Instrument, name) for name in ("isExpired", "setPricingEngine", "freeze", "unfreeze")
)
_style, _last_date = (wheel.method(ql.Exercise, name) for name in ("type", "lastDate"))


def greek(name: str, meaning: str) -> Callable[[Any], float]:
    """An instrument's method for one Greek, which falls back on QuantLib's own under a native engine."""

    def method(self: Attached) -> float:
        attachment = self._attachment
        return self._native(name) if attachment is None else attachment.greek(self, name)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = meaning
    return method


class Attached:
    """Routes an instrument's results to its Python engine, or to QuantLib while it has none."""

    _attachment: Attachment | None = None
    _inputs: Sequence[Node] = ()  # what the contract itself depends on
    _native_engine: ql.PricingEngine | None = None
    _revision = 0  # rises with each change of engine or of freezing; books depend on it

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

    def _revise(self) -> None:
        """Called on both sides of a change, so that a book notices it even if a signal cuts it short."""
        self._revision += 1
        Setups.changed()

    def _link(self, attachment: Attachment | None) -> None:
        self._revise()
        self._attachment = attachment
        if (component := component_of(self)) is not None:
            component.kept = self if needs_python(self) else None
        self._revise()

    def _use(self, engine: PricingEngine | ql.PricingEngine | None, terms: Any) -> None:
        """Change engine as a native instrument does: frozen results stay, and live ones are said to be gone.

        The change is complete before any observer hears of it.
        """
        previous, is_python = self._attachment, isinstance(engine, PricingEngine)
        if previous is None and is_python:
            self._leave_native(engine, terms, native_results(self) if wheel.is_frozen(self) else None)
            return
        if previous is not None and (is_python or previous.frozen):
            self._link(Attachment(self, engine, terms, self._inputs, previous.held))
        else:
            self._native_engine = engine
            ql.Instrument.setPricingEngine(self, engine)
            self._link(None)
        if previous is not None and previous.retire():
            notify(self)

    def _leave_native(self, engine: Any, terms: Any, held: Results | None) -> None:
        """The C++ object is left unfrozen and with no engine, so that C++ fails loudly rather than use the old one."""
        self._link(Attachment(self, engine, terms, self._inputs, held))
        unwrapped, was_frozen = wheel.unwrap(self), wheel.is_frozen(self)
        _set_engine(unwrapped, None)  # which tells its observers, if it had been priced
        if was_frozen:
            _unfreeze(unwrapped)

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
        value = attachment.current(self)[1]["value"]
        return value if type(value) is float else value.raise_again()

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
        self._revise()
        if self._attachment is not None:
            self._attachment.freeze(self)
        elif wheel.is_frozen(self) or not isinstance(value := attempt(self._native, "NPV"), Failure):
            self._native("freeze")
        else:  # C++ would hold whatever it last worked out, which may be from before qlext's engine
            self._leave_native(self._native_engine, None, {"value": value})
        self._revise()

    def unfreeze(self) -> None:
        """Follow the market again."""
        attachment = self._attachment
        if attachment is None:
            self._native("unfreeze")
        elif attachment.is_python:
            self._revise()
            attachment.unfreeze(self)
            self._revise()
        else:
            self._native_engine = attachment.engine
            ql.Instrument.setPricingEngine(self, attachment.engine)
            self._link(None)
            notify(self)

    def recalculate(self) -> None:
        """Read the market afresh and reprice, even if frozen."""
        attachment = self._attachment
        if attachment is None:
            self._native("recalculate")
        elif attachment.is_python:
            self._revise()
            attachment.recalculate(self)
        else:
            self._recalculate_natively(attachment.engine)

    def _recalculate_natively(self, engine: ql.PricingEngine | None) -> None:
        """Results that wait for a native engine give way to its own, if it can price. It stays frozen."""
        unwrapped = wheel.unwrap(self)
        ql.Instrument.setPricingEngine(self, engine)
        try:
            self._native("NPV")
        except RuntimeError:
            _set_engine(unwrapped, None)
            raise
        _freeze(unwrapped)
        self._native_engine = engine
        self._link(None)
        self._native("recalculate")

    def deepUpdate(self) -> None:
        """Read the market afresh at the next request."""
        if self._attachment is None:
            self._native("deepUpdate")
        else:
            self._revise()
            self._attachment.deep_update()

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


def _read_option(option: ql.Option, engine: PricingEngine, known: OptionTerms | None) -> OptionTerms | None:
    """An expired basket is worth 0 however it combines its assets, so that isn't read, and it isn't refused."""
    terms = known or _read_payoff_and_expiry(option)
    check_payoff(engine, terms)
    if isinstance(option, ql.VanillaOption):
        return terms
    if known is None:
        if _is_expired(wheel.unwrap(option)):
            return None
        terms = replace(terms, weights=read_weights(option))
    check_terms(engine, _as_seen_by(engine, terms))
    return terms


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
    if isinstance(subject, Attached):
        terms = subject._read_terms(engine)
    else:  # a trade that is refused keeps its class
        known = _read_option(subject, engine, None)
        subject.__class__ = _attached_class(subject.__class__)
        subject._option_terms = known
        terms = known and _as_seen_by(engine, known)
    delegate_of(engine).catch_up(engine)
    subject._use(engine, terms)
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


def own_class(instrument: ql.Instrument) -> type:
    """The class of qlext's whose methods an attached instrument has, unless a user has overridden them."""
    return _own_class(instrument.__class__)


@functools.lru_cache(maxsize=256)
def _own_class(kind: type) -> type:
    return next(base for base in kind.__mro__ if issubclass(base, Attached) and not is_users(base))


def needs_python(instrument: ql.Instrument) -> bool:
    """Whether its ``NPV()`` can differ from the C++ object's."""
    if not isinstance(instrument, Attached):
        return overrides(instrument, ql.Instrument, "NPV")
    is_native = isinstance(instrument, ATTACHABLE) and instrument._attachment is None
    return not is_native or overrides(instrument, Attached, "NPV")


def revisions_of(instruments: Sequence[ql.Instrument]) -> list[int]:
    """Each is another number once that instrument has changed its engine, or been frozen, unfrozen or recalculated."""
    return [getattr(instrument, "_revision", 0) for instrument in instruments]


def description_of(instrument: ql.Instrument) -> str:
    return type(instrument).__name__ + (f", {instrument._describe()}" if isinstance(instrument, Attached) else "")
