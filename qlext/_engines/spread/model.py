"""Spreads under a model, of which only the joint characteristic function is known."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from qlext._arguments import wrong_type
from qlext._bridge.holdings import can_read_market
from qlext._engines.spread.legs import Spread, SpreadPricer, SpreadTrade
from qlext._errors import PricingError, RefusedError
from qlext._market.asset import Process
from qlext._market.sources import CurveLike
from qlext._market.view import Market
from qlext.formulas import _differences
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._fourier.bound import Price
from qlext.formulas._fourier.exponent import snapshot
from qlext.formulas._fourier.law import FREQUENCIES, Law
from qlext.models import Lognormal, Model

# A difference's step is a fortieth of the law's width. If the characteristic function is still above exp(-12), about
# 6e-6, at the matching frequency, the density has detail finer than that step. The level was chosen by experiment.
_STEP_FREQUENCY, _NEGLIGIBLE_LOG_SIZE = 40.0, -12.0
_PRICE_NOISE = 1e-12  # rounding in an inversion, relative to the amounts at stake
_TIME_STEP = 1e-3  # of the time to expiry
_SAMPLE_POINTS = np.array([[1.0, 0.0, 0.7, 3.0], [0.0, 1.0, -1.3, 2.0]], complex)  # of u1 and u2


class Inversion(Protocol):
    """A Fourier method."""

    def under(self, law: Law, side: float, digital: bool) -> Price: ...

    def around(self, law: Law, side: float, digital: bool, *trade: float) -> Callable[[Law], Price]:
        """`under`, for laws and trades close to these, and so on the same nodes."""

    def error_under(self, law: Law, side: float, digital: bool, *trade: float) -> float | None: ...

    def details_under(self, law: Law, side: float, *trade: float) -> dict[str, Any]: ...


@dataclass(slots=True)
class ModelSpread(Spread):
    inversion: Inversion
    model: Any
    time: float
    as_shipped: Array | None = None  # `_sample_of_model`, where it was read

    def _sample_of_model(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.model.characteristic_function(*_SAMPLE_POINTS.copy(), self.time), complex)

    def _require_as_shipped(self) -> None:
        """A copy of a model can still read a module's variables, which are others in a worker, or later."""
        if self.as_shipped is not None and not np.allclose(self._sample_of_model(), self.as_shipped, 1e-11, 0.0, True):
            raise PricingError(
                f"its model, a {type(self.model).__name__}, gives other values on the executor than it gave here; keep "
                "what it reads in its own attributes, or leave out executor="
            )

    def for_shipping(self) -> "ModelSpread | None":
        """A user's model may read a quote, which would have moved on by the time that a worker asked it."""
        if self.time == 0.0 or can_read_market(self.model):
            return None
        try:
            return replace(self, model=copy.deepcopy(self.model), as_shipped=self._sample_of_model())
        except (TypeError, copy.Error):
            return None

    def _law(self, time: float) -> Law:
        law = Law(self.model if time > 0.0 else Lognormal(vol1=0.0, vol2=0.0, correlation=0.0), time)
        return law.swapped() if self.payoff.swapped else law

    def _price(self, time: float) -> Price:
        parts = self.payoff.parts
        price = self.inversion.under(self._law(time), parts.side, not parts.plain)
        return lambda *trade: (parts.plain or parts.cash) * price(*trade)

    def _trade(self) -> tuple[float, Numbers, Numbers]:
        return self.payoff.parts.trigger, *self.weighted_forwards()

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            self._require_as_shipped()
            price = np.vectorize(functools.cache(self._price(self.time)), [float])
            value = self.discount * price(*self._trade())
            self._require_as_shipped()  # on a thread, it may have changed in the middle
            return value

    def greeks(self) -> dict[str, Numbers]:
        """Differences of the price, all on the nodes that the price itself settled on."""
        assert self.risk is not None
        parts, time = self.payoff.parts, self.time
        trade = strike, f1, f2 = self._trade()
        amount = parts.plain or parts.cash
        with np.errstate(all="ignore"):
            law = self._law(time)
            under_nearby_law = self.inversion.around(law, parts.side, not parts.plain, *trade)
            unit_price = under_nearby_law(law)

            def price(*moved: float) -> float:
                return amount * unit_price(*moved)

            def at_time(other: float) -> float:
                return amount * under_nearby_law(self._law(other))(*trade)

            value = price(*trade)
            level1, level2 = f1 - min(strike, 0.0), f2 + max(strike, 0.0)  # the strike joins the leg that it adds to
            log_width, log_envelope = law.decay((f1 / level1, -f2 / level2))
            width = min(level1, level2) * log_width
            if log_width and np.interp(_STEP_FREQUENCY / log_width, FREQUENCIES, log_envelope) > _NEGLIGIBLE_LOG_SIZE:
                noise = _PRICE_NOISE * abs(amount) * (level1 + level2 if parts.plain else 1.0)
                derivatives = _differences.derivatives_near_cusp(price, value, *trade, width, noise)
            else:
                derivatives = _differences.forward_derivatives(price, value, *trade, width)
            per_model_year = _differences.slope_within(at_time, time, _TIME_STEP * time, 0.0, np.inf) if time else 0.0
        model_years_per_year = self.risk.for_theta
        return self.market_greeks(value, derivatives, per_model_year * model_years_per_year)

    def error_estimate(self) -> float | None:
        parts = self.payoff.parts
        with np.errstate(all="ignore"):
            error = self.inversion.error_under(self._law(self.time), parts.side, not parts.plain, *self._trade())
        return error and float(abs(parts.plain or parts.cash) * self.discount * error)

    def details(self) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            found = self.inversion.details_under(self._law(self.time), self.payoff.parts.side, *self._trade())
        return {**Spread.details(self), "time": self.time, **found}


class ModelPricer(SpreadPricer[ModelSpread]):
    """The model's time is on the first process's risk-free curve."""

    def __init__(
        self, inversion: Inversion, process1: Process, process2: Process, model: Model, discount_curve: CurveLike | None
    ) -> None:
        super().__init__(process1, process2, 0.0, discount_curve)
        if isinstance(model, type) or not callable(getattr(model, "characteristic_function", None)):
            raise wrong_type(
                "model", model, "an object with characteristic_function(u1, u2, t), such as those in qlext.models"
            )
        self._inversion, self._model = inversion, model

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> ModelSpread:
        vols = any(np.any(market.shift("vol", asset.surface.handle)) for asset in self.assets)
        if vols or np.any(market.shift("correlation", None)):
            raise RefusedError(
                f"its engine takes its vols and correlation from its model, so it can't be given a "
                f"{'vol' if vols else 'correlation'} shock; use spot and rate shocks, or reprice under another model"
            )
        clock, day = self.assets[0].rates, trades.long.day
        return ModelSpread(
            payoff=trades.payoff,
            long_forward=trades.long.read(market.forward),
            short_forward=trades.short.read(market.forward),
            discount=trades.payment.read(market.discount),
            correlation=None,
            risk=trades.risk(clock.per_year(clock.time, day)) if risk else None,
            inversion=self._inversion,
            model=snapshot(self._model),
            time=clock.time(day),
        )
