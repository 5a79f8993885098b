"""Many instruments at once."""

import collections
import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from numpy.typing import ArrayLike

from qlext._arguments import choice, wrong_type
from qlext._books import scenarios
from qlext._books.plan import BY_PROCESS, GREEKS, Batch, Plan, own_pricer
from qlext._bridge.instrument import description_of
from qlext._errors import NotProvidedError, PricingError
from qlext._market.shocks import ShockedMarket
from qlext._market.view import LIVE
from qlext.formulas._arrays import Array
from qlext.formulas._columns import require_size

Progress = bool | Callable[[int, int], object]
Shock = ArrayLike | Mapping[object, ArrayLike] | None


class Failure(NamedTuple):
    """A trade that couldn't be priced: its ``position`` in the book, the ``instrument``, and the ``reason``."""

    position: int
    instrument: ql.Instrument
    reason: str


def _finite(name: str, value: float) -> float:
    if not math.isfinite(value):
        raise PricingError(f"its {name} is {value}; check its engine and market data")
    return value


def _greek(instrument: ql.Instrument, name: str) -> float:
    try:
        return _finite(name, getattr(instrument, name)()) if hasattr(instrument, name) else math.nan
    except RuntimeError as error:
        if "not provided" not in str(error):
            raise
        return math.nan


def _values(batch: Batch) -> Array:
    with np.errstate(all="ignore"):
        return batch.pricer.read(batch.trades, LIVE).value()


def _risk(batch: Batch) -> dict[str, Array] | None:
    with np.errstate(all="ignore"):
        greeks = batch.pricer.read(batch.trades, LIVE, risk=True).greeks()
        return greeks if np.isfinite(sum(greeks.values())).all() else None


def _show(done: int, total: int) -> None:
    print(f"\r{done:,} of {total:,} trades", end="\n" if done == total else "", file=sys.stderr, flush=True)


class Book:
    """A fixed list of instruments, with qlext's engines or native ones, valued together.

    It follows the market, and any change of engine, as the instruments do. Every method takes ``on_error``:
    with ``"raise"`` the first bad trade is an error that names it; with ``"collect"`` the rest are priced, and
    the bad ones are NaN (or left out of totals) and listed in ``failures``.

    Attributes:
        failures: The last call's bad trades, in order, each as ``(position, instrument, reason)``.
    """

    def __init__(self, instruments: Iterable[ql.Instrument]) -> None:
        if not isinstance(instruments, Iterable):
            raise wrong_type("instruments", instruments, "a sequence of ql.Instrument objects")
        self._instruments = tuple(instruments)
        for place, instrument in enumerate(self._instruments):
            if not isinstance(instrument, ql.Instrument):
                raise wrong_type(f"instruments[{place}]", instrument, "a ql.Instrument")
        self._plan = Plan(self._instruments)
        self.failures: list[Failure] = []

    def __len__(self) -> int:
        return len(self._instruments)

    def __iter__(self) -> Iterator[ql.Instrument]:
        return iter(self._instruments)

    def __repr__(self) -> str:
        kinds = collections.Counter(type(instrument).__name__ for instrument in self._instruments)
        return f"<Book: {', '.join(f'{count:,} {kind}' for kind, count in kinds.items()) or 'empty'}>"

    def _start(self, on_error: str) -> tuple[Plan, Callable[[int, Exception], None]]:
        """The plan for one call, and what to do with a bad trade."""
        choice("on_error", on_error, ("raise", "collect"))
        if not self._plan.is_current():
            self._plan = Plan(self._instruments)
        failures = self.failures = []

        def fail(place: int, error: Exception) -> None:
            instrument = self._instruments[place]
            if on_error == "raise":
                raise PricingError(
                    f"trade {place} ({description_of(instrument)}) can't be priced: {error}. Pass on_error='collect' "
                    "to price the others"
                ) from error
            failures.append(Failure(place, instrument, str(error)))

        return self._plan, fail

    def values(self, *, on_error: str = "raise") -> Array:
        """Each trade's ``NPV()``, as an array in the book's order."""
        plan, fail = self._start(on_error)
        values = np.full(len(self), np.nan)
        for batch in plan.live_batches():
            for places, found in batch.attempts(_values):
                values[places] = np.nan if found is None else found
        for place in np.flatnonzero(~np.isfinite(values)).tolist():
            try:
                values[place] = _finite("value", self._instruments[place].NPV())
            except Exception as error:
                values[place] = np.nan
                fail(place, error)
        return values

    def risk(self, *, on_error: str = "raise") -> dict[str, Array]:
        """Columns for ``pandas.DataFrame``: ``"NPV"`` and each Greek, named and scaled as the instruments' methods.

        NaN stands for a Greek that the trade's engine doesn't provide, such as ``delta2`` on one asset. If
        any trade gives ``deltas()`` and its kin, there is a column of those arrays for each too.
        """
        plan, fail = self._start(on_error)
        risk = {name: np.full(len(self), np.nan) for name in ("NPV", *GREEKS)}
        for batch in plan.live_batches():
            for places, greeks in batch.attempts(_risk) if batch.pricer.stacks_risk else ():
                for name, column in (greeks or {}).items():
                    risk[name][places] = column
        arrays: dict[str, Array] = collections.defaultdict(lambda: np.full(len(self), np.nan, object))
        for place in np.flatnonzero(~np.isfinite(risk["NPV"])).tolist():
            instrument = self._instruments[place]
            try:
                row = [_finite("value", instrument.NPV()), *(_greek(instrument, name) for name in GREEKS)]
                for name in BY_PROCESS if hasattr(instrument, "deltas") and not instrument.isExpired() else ():
                    with contextlib.suppress(NotProvidedError):
                        found = getattr(instrument, name)()
                        arrays[name][place] = found
            except Exception as error:
                row = [math.nan] * len(risk)
                fail(place, error)
            for column, value in zip(risk.values(), row, strict=True):
                column[place] = value
        return risk | arrays

    def scenario_values(
        self,
        *,
        spot: Shock = None,
        vol: Shock = None,
        rate: Shock = None,
        correlation: Shock = None,
        executor: Executor | None = None,
        progress: Progress = False,
        on_error: str = "raise",
    ) -> Array:
        """Values under each scenario, as an array of scenarios x trades. No quote moves.

        Each shock is a number or an array with one entry per scenario, and applies to every trade. To shock
        some objects only, give a dict of them, keyed by process or by the quote, curve or surface itself.

        Args:
            spot: Relative changes in spots; 0.01 is a rise of 1%.
            vol: Parallel shifts in vols; 0.01 is one vol point.
            rate: Parallel shifts in continuous zero rates, on risk-free and discount curves.
            correlation: Added to correlations.
            executor: Any ``concurrent.futures.Executor``. The results are identical to the local ones.
            progress: True to show progress on standard error, or a function of (trades done, trades in all).
            on_error: ``"raise"`` or ``"collect"``. A trade that can't take these shocks is a bad trade.
        """
        market = ShockedMarket(spot=spot, vol=vol, rate=rate, correlation=correlation)
        return self._revalue(market, False, executor, progress, on_error)

    def scenario_totals(
        self,
        *,
        spot: Shock = None,
        vol: Shock = None,
        rate: Shock = None,
        correlation: Shock = None,
        executor: Executor | None = None,
        progress: Progress = False,
        on_error: str = "raise",
    ) -> Array:
        """The book's total value under each scenario: `scenario_values` summed, without ever holding it whole."""
        market = ShockedMarket(spot=spot, vol=vol, rate=rate, correlation=correlation)
        return self._revalue(market, True, executor, progress, on_error)

    def _revalue(
        self, market: ShockedMarket, total: bool, executor: Executor | None, progress: Progress, on_error: str
    ) -> Array:
        if executor is not None and not isinstance(executor, Executor):
            raise wrong_type(
                "executor", executor, "a concurrent.futures.Executor, such as a Dask client's get_executor()"
            )
        if not (isinstance(progress, bool) or callable(progress)):
            raise wrong_type("progress", progress, "True, False or a function of (done, total)")
        report = _show if progress is True else progress
        plan, fail = self._start(on_error)
        failures, pricers = self.failures, (own_pricer(instrument) for instrument in self._instruments)
        market.require_keys_among(found for pricer in pricers if pricer for found in pricer.shockable())
        if not total:
            require_size("the table of scenarios and trades", (market.scenarios, len(self)))
        result = np.zeros(market.scenarios) if total else np.full((market.scenarios, len(self)), np.nan)
        evaluate = functools.partial(scenarios.evaluate, scenarios=market.scenarios, total=total)
        done = 0

        def take(places: Array, outcome: scenarios.Outcome) -> None:
            nonlocal done
            if isinstance(outcome, Exception) and len(places) > 1:  # find which
                for place in places:
                    take(np.array([place]), evaluate(scenarios.job_of(self._instruments[place], market)))
                return
            if isinstance(outcome, Exception):
                fail(places.item(), outcome)
            elif total:
                result[:] += outcome
            else:
                result[:, places] = outcome
            done += len(places)
            if report:
                report(done, len(self))

        scenarios.run(scenarios.jobs(plan, self._instruments, market), evaluate, executor, take)
        failures.sort(key=lambda failure: failure.position)
        return result
