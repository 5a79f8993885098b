"""The methods that an instrument gains from `attach`, and how it changes engine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._bridge.components import component_of
from qlext._bridge.engine import PricingEngine, delegate_of
from qlext._bridge.handover import native_results
from qlext._bridge.observe import Node, Setups
from qlext._bridge.ownership import overrides
from qlext._bridge.results import Attachment, KeptError, Results, attempt, notify
from qlext._errors import NotProvidedError, RefusedError

_set_engine, _freeze, _unfreeze = (
    wheel.method(ql.Instrument, name) for name in ("setPricingEngine", "freeze", "unfreeze")
)


def wrong_instrument(instrument: ql.Instrument, engine: PricingEngine) -> RefusedError:
    if isinstance(instrument, ql.DiscreteAveragingAsianOption):
        return RefusedError(
            "instrument is a DiscreteAveragingAsianOption, whose fixing dates and running sum QuantLib doesn't show; "
            'book it as a qlext.CashSettledOption, as in the recipe "An Asian option from a running sum" in '
            "docs/recipes.md"
        )
    return RefusedError(
        f"instrument is a {type(instrument).__name__}; for {type(engine).__name__} it must be a "
        f"{engine.instrument_type.__name__}"
    )


class Attached:
    """What `attach` returns: the instrument itself, with results from its Python engine, or QuantLib's if it has none.

    To an editor it has every Greek. An instrument has those of its own kind, and its engine may not provide them all.
    """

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

    def _needs_python(self) -> bool:
        """Whether its ``NPV()`` can differ from the C++ object's."""
        return self._attachment is not None or overrides(self, Attached, "NPV")

    def _attach(self, engine: PricingEngine) -> None:
        if not self._suits(engine):
            raise wrong_instrument(self, engine)
        self._use(engine, self._read_terms(engine))

    def _revise(self) -> None:
        """Called on both sides of a change, so that a book notices it even if a signal cuts it short."""
        self._revision += 1
        Setups.changed()

    def _link(self, attachment: Attachment | None) -> None:
        self._revise()
        self._attachment = attachment
        if (component := component_of(self)) is not None:
            component.kept = self if self._needs_python() else None
        self._revise()

    def _use(self, engine: PricingEngine | ql.PricingEngine | None, terms: Any) -> None:
        """Change engine as a native instrument does: frozen results stay, and live ones are said to be gone.

        The change is complete before any observer hears of it.
        """
        previous, is_python = self._attachment, isinstance(engine, PricingEngine)
        if isinstance(engine, PricingEngine):
            delegate_of(engine).catch_up(engine)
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
            self._attach(engine)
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
        elif wheel.is_frozen(self) or not isinstance(value := attempt(self._native, "NPV"), KeptError):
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
