"""What qlext's own instruments share."""

from typing import Any, ClassVar

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.greeks import CommonGreeks


class OwnInstrument(CommonGreeks, ql.Stock):
    _engines: ClassVar[str]  # the names of those that price it
    _last: ql.CashFlow  # its last payment
    _given: dict[str, Any]  # its constructor's arguments, for the checks to read for themselves

    def __init__(self) -> None:
        # ql.Stock is the simplest ql.Instrument that can be built. Its quote stays empty, so C++ fails loudly.
        super().__init__(ql.QuoteHandle())

    def _needs_python(self) -> bool:
        return True

    def _native(self, name: str) -> Any:
        if name in ("freeze", "unfreeze", "deepUpdate", "pricingEngine"):
            return super()._native(name)
        if self.isExpired() and name == "NPV":
            return 0.0
        raise RuntimeError(f"null pricing engine: give this {type(self).__name__} a {self._engines}")

    def setPricingEngine(self, engine: PricingEngine | None) -> None:
        """Price with ``engine``, one of qlext's, from now on."""
        if engine is not None and not isinstance(engine, PricingEngine):
            raise wrong_type("engine", engine, f"a {self._engines}")
        super().setPricingEngine(engine)

    def isExpired(self) -> bool:
        """Whether everything has been paid."""
        return self._last.hasOccurred()


def given_to(instrument: OwnInstrument) -> dict[str, Any]:
    """Its constructor's arguments by name, with each sequence as a list."""
    return dict(instrument._given)
