"""Gives one of QuantLib's options a Python engine, and answers questions about an instrument that has one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.attached import Attached, wrong_instrument
from qlext._bridge.engine import PricingEngine
from qlext._bridge.greeks import BasketGreeks, VanillaGreeks
from qlext._bridge.ownership import is_users, overrides
from qlext._bridge.payoff import read_payoff
from qlext._bridge.refusals import check_payoff, check_terms
from qlext._bridge.results import Attachment
from qlext._bridge.terms import OptionTerms, describe, replace
from qlext._bridge.weights import read_weights
from qlext._errors import RefusedError

if TYPE_CHECKING:

    class AttachedInstrument(VanillaGreeks, BasketGreeks):
        """What an editor sees: qlext's methods, every Greek, and those of QuantLib's that an option keeps."""

        def isExpired(self) -> bool: ...
        def payoff(self) -> ql.Payoff: ...
        def exercise(self) -> ql.Exercise: ...
        def impliedVolatility(self, *arguments: Any) -> float: ...

else:
    AttachedInstrument = Attached

_exercise, _payoff = (wheel.method(ql.Option, name) for name in ("exercise", "payoff"))
_is_expired = wheel.method(ql.Instrument, "isExpired")
_style, _last_date = (wheel.method(ql.Exercise, name) for name in ("type", "lastDate"))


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


def attach(instrument: ql.Instrument | AttachedInstrument, engine: PricingEngine) -> AttachedInstrument:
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
    if isinstance(subject, Attached):
        subject._attach(engine)
    elif not _suits(subject, engine):
        raise wrong_instrument(subject, engine)
    else:  # a trade that is refused keeps its class
        known = _read_option(subject, engine, None)
        subject.__class__ = _attached_class(subject.__class__)
        subject._option_terms = known
        subject._use(engine, known and _as_seen_by(engine, known))
    return subject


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
    if isinstance(instrument, Attached):
        return instrument._needs_python()
    return overrides(instrument, ql.Instrument, "NPV")


def revisions_of(instruments: Sequence[ql.Instrument]) -> list[int]:
    """Each is another number once that instrument has changed its engine, or been frozen, unfrozen or recalculated."""
    return [getattr(instrument, "_revision", 0) for instrument in instruments]


def description_of(instrument: ql.Instrument) -> str:
    return type(instrument).__name__ + (f", {instrument._describe()}" if isinstance(instrument, Attached) else "")
