"""Many instruments at once."""

from __future__ import annotations

import bisect
import collections
import itertools
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple

import numpy as np
import QuantLib as ql
from numpy.typing import ArrayLike

from qlext._arguments import choice, positive, wrong_type
from qlext._books.plan import Plan, sound_pricer
from qlext._books.quotes import levels_of
from qlext._books.risk_table import RiskTable, finite
from qlext._books.runs import Run
from qlext._bridge.instrument import AttachedInstrument, description_of
from qlext._errors import PricingError
from qlext._market.shocks import ShockedMarket
from qlext.formulas._arrays import Array, Numbers, reals
from qlext.formulas._columns import require_aligned, require_size

OnError = Literal["raise", "collect"]
Progress = bool | Callable[[int, int], object]
Shock = ArrayLike | Mapping[object, ArrayLike] | None


class _Failure(NamedTuple):
    position: int
    instrument: ql.Instrument
    reason: str


class Failure(_Failure):
    """A trade that couldn't be priced: its ``position`` in the book, the ``instrument``, and the ``reason``.

    It has the trade's ``id`` too, which is None in a book without ids.
    """

    id: object = None


def _one_each(name: str, given: Any, count: int) -> list[Any]:
    if isinstance(given, str | Mapping | set | frozenset) or not isinstance(given, Iterable):
        raise wrong_type(name, given, "a sequence with an entry for each instrument")
    if len(listed := list(itertools.islice(given, count + 1))) != count:
        found = f"over {count}" if len(listed) > count else len(listed)
        raise ValueError(f"{name} has {found} entries; it must have {count}, one for each instrument")
    return listed


def _show(done: int, total: int) -> None:
    print(f"\r{done:,} of {total:,} trades", end="\n" if done == total else "", file=sys.stderr, flush=True)


class Book:
    """A fixed list of instruments, with qlext's engines or native ones, valued together.

    It follows the market, and any change of engine, as the instruments do. Every method takes ``on_error``:
    with ``"raise"`` a bad trade is an error that names it; with ``"collect"`` the rest are priced, and
    the bad ones are NaN (or left out of totals) and listed in ``failures``.

    Args:
        instruments: Any ``ql.Instrument`` objects.
        quantities: One for each, which multiplies every result. A short position's is negative.
        ids: A different label for each, which errors and failures then give.

    Attributes:
        failures: The last call's bad trades, in order, each as ``(position, instrument, reason)``.
    """

    def __init__(
        self,
        instruments: Iterable[ql.Instrument | AttachedInstrument],
        *,
        quantities: ArrayLike | None = None,
        ids: Iterable[Hashable] | None = None,
    ) -> None:
        if not isinstance(instruments, Iterable):
            raise wrong_type("instruments", instruments, "a sequence of ql.Instrument objects")
        self._instruments = tuple(instruments)
        for place, instrument in enumerate(self._instruments):
            if not isinstance(instrument, ql.Instrument):
                raise wrong_type(f"instruments[{place}]", instrument, "a ql.Instrument")
        require_aligned({"instruments": instruments, "quantities": quantities, "ids": ids})
        count = len(self._instruments)
        self._quantities = np.ones(count)
        if quantities is not None:
            self._quantities = (
                reals("quantities", _one_each("quantities", quantities, count)).astype(float).reshape(count)
            )
        self._ids = None if ids is None else _one_each("ids", ids, count)
        if repeated := [label for label, uses in collections.Counter(self._ids).items() if uses > 1]:
            raise ValueError(f"ids has {repeated[0]!r} more than once; each must be different")
        self._replan()
        self.failures: list[Failure] = []

    def _replan(self) -> None:
        self._plan = Plan(self._instruments)
        # As an instrument does, the book keeps what it works out until something that it depends on notifies.
        self._reach, self._batched = self._plan.reach(), np.full(len(self._instruments), np.nan)
        self._risk_reach, self._risk = self._plan.reach(), RiskTable(len(self._instruments))

    def __len__(self) -> int:
        return len(self._instruments)

    def __iter__(self) -> Iterator[ql.Instrument]:
        return iter(self._instruments)

    def __repr__(self) -> str:
        kinds = collections.Counter(type(instrument).__name__ for instrument in self._instruments)
        return f"<Book: {', '.join(f'{count:,} {kind}' for kind, count in kinds.items()) or 'empty'}>"

    def _run(self, executor: Executor | None, progress: Progress, on_error: OnError) -> Run:
        """What one call works with."""
        if executor is not None and not isinstance(executor, Executor):
            raise wrong_type(
                "executor", executor, "a concurrent.futures.Executor, such as a Dask client's get_executor()"
            )
        if not (isinstance(progress, bool) or callable(progress)):
            raise wrong_type("progress", progress, "True, False or a function of (done, total)")
        choice("on_error", on_error, ("raise", "collect"))
        if not self._plan.is_current():
            self._replan()
        failures = self.failures = []

        def fail(place: int, error: Exception) -> None:
            instrument, label = self._instruments[place], None if self._ids is None else self._ids[place]
            named = "" if self._ids is None else f"id {label!r}, "
            if on_error == "raise":
                raise PricingError(
                    f"trade {place} ({named}{description_of(instrument)}) can't be priced: {error}. Pass "
                    "on_error='collect' to price the others"
                ) from error
            bisect.insort(
                failures, failure := Failure(place, instrument, named + str(error)), key=lambda found: found.position
            )
            failure.id = label

        report = _show if progress is True else progress or None
        return Run(self._plan, self._instruments, self._quantities, executor, report, fail)

    def values(
        self, *, on_error: OnError = "raise", executor: Executor | None = None, progress: Progress = False
    ) -> Array:
        """Each trade's ``NPV()``, as an array in the book's order. The arguments are as for `scenario_values`."""
        run, stale = self._run(executor, progress, on_error), self._reach.update()
        wanted = stale | np.isnan(self._batched)
        self._batched[wanted], stale[:] = np.nan, False
        values = self._batched.copy()

        def keep(places: Array, found: dict[str, Numbers]) -> Array:
            is_sound = np.broadcast_to(np.isfinite(found["NPV"]), len(places))
            values[places] = self._batched[places] = np.where(is_sound, found["NPV"], np.nan)
            return is_sound

        def ask(place: int) -> None:
            try:
                values[place] = finite("value", self._instruments[place].NPV())
            except Exception as error:
                run.fail(place, error)

        run.live(wanted, False, keep, ask)
        return values * self._quantities

    def risk(
        self, *, on_error: OnError = "raise", executor: Executor | None = None, progress: Progress = False
    ) -> dict[str, Array]:
        """Columns for ``pandas.DataFrame``: ``"NPV"`` and each Greek, named and scaled as the instruments' methods.

        NaN stands for a Greek that the trade's engine doesn't provide, such as ``delta2`` on one asset. If
        any trade gives ``deltas()`` and its kin, there is a column of those arrays for each too. The arguments are as
        for `scenario_values`.
        """
        run = self._run(executor, progress, on_error)
        table, stale = self._risk, self._risk_reach.update()
        wanted = stale | ~table.is_kept
        table.clear(wanted)
        stale[:] = False

        def ask(place: int) -> None:
            try:
                table.ask(place, self._instruments[place])
            except Exception as error:
                run.fail(place, error)

        run.live(wanted, True, table.keep, ask)
        return table.columns(self._quantities)

    def scenario_values(
        self,
        *,
        spot: Shock = None,
        vol: Shock = None,
        rate: Shock = None,
        correlation: Shock = None,
        executor: Executor | None = None,
        progress: Progress = False,
        on_error: OnError = "raise",
        quotes: Mapping[ql.SimpleQuote, ArrayLike] | None = None,
        clip: bool = False,
    ) -> Array:
        """Values under each scenario, as an array of scenarios x trades. Only ``quotes`` really move.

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
            quotes: Additive shifts by ``ql.SimpleQuote``. These really move, so they reach everything that is built
                on them, and their observers hear it. Each is restored.
            clip: Whether shocked vols stop at 0 and correlations at +-1, in place of making a bad trade.
        """
        market = ShockedMarket(spot=spot, vol=vol, rate=rate, correlation=correlation, quotes=quotes, clip=clip)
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
        on_error: OnError = "raise",
        quotes: Mapping[ql.SimpleQuote, ArrayLike] | None = None,
        clip: bool = False,
    ) -> Array:
        """The book's total value under each scenario: `scenario_values` summed, without ever holding it whole."""
        market = ShockedMarket(spot=spot, vol=vol, rate=rate, correlation=correlation, quotes=quotes, clip=clip)
        return self._revalue(market, True, executor, progress, on_error)

    def sensitivities(
        self,
        quotes: Iterable[ql.SimpleQuote],
        *,
        step: float | None = None,
        executor: Executor | None = None,
        progress: Progress = False,
        on_error: OnError = "raise",
    ) -> Array:
        """Quotes x trades: the change in value per unit of each quote, which really moves, and is restored.

        It is a central difference, ``step`` each way. By default that is 1e-4 * max(|value|, 1). Only the trades that
        a quote reaches are repriced. The other arguments are those of `scenario_values`.
        """
        if isinstance(quotes, set | frozenset) or not isinstance(quotes, Iterable):
            raise wrong_type("quotes", quotes, "a sequence of ql.SimpleQuote objects")
        quotes, run = list(quotes), self._run(executor, progress, on_error)
        levels = np.array(levels_of("quotes[{}]", quotes))
        steps = 1e-4 * np.maximum(abs(levels), 1.0) if step is None else np.full(len(levels), positive("step", step))
        widths = (levels + steps) - (levels - steps)
        if not widths.all():
            raise ValueError(f"step is {step!r}; it must be large enough to move quotes[{widths.argmin()}]")
        require_size("the table of quotes and trades", (len(quotes), len(self)))
        result, failed = np.zeros((len(quotes), len(self))), np.zeros(len(self), bool)

        def keep(scenario: int, values: Array) -> None:
            quote, is_down = divmod(scenario, 2)
            result[quote] = (result[quote] - values) / widths[quote] if is_down else values

        def moves(scenario: int) -> dict[int, float]:
            return {scenario // 2: steps.item(scenario // 2) * (-1.0 if scenario % 2 else 1.0)}

        run.moved(quotes, levels.tolist(), moves, 2 * len(quotes), None, keep, failed)
        result[:, failed] = np.nan
        return result

    def _revalue(
        self, market: ShockedMarket, total: bool, executor: Executor | None, progress: Progress, on_error: OnError
    ) -> Array:
        run, pricers = self._run(executor, progress, on_error), map(sound_pricer, self._instruments)
        market.require_keys_among(found for pricer in pricers if pricer for found in pricer.shockable())
        shape = (market.scenarios,) if total else (market.scenarios, len(self))
        require_size("the table of scenarios and trades", shape)
        if not market.quotes:
            return run.shocked(market, total)
        levels, result, failed = levels_of("quotes[key {}]", market.quotes), np.zeros(shape), np.zeros(len(self), bool)

        def keep(scenario: int, values: Array) -> None:
            result[scenario] = np.nansum(values) if total else values

        def moves(scenario: int) -> dict[int, float]:
            return {place: shifts.item(scenario) for place, shifts in enumerate(market.quote_shifts)}

        arguments = market.quotes, levels, moves, market.scenarios, market if market.has_shocks else None, keep, failed
        run.moved(*arguments)
        if not total:
            result[:, failed] = np.nan
        elif failed.any():  # again, so that they are left out of the earlier totals too
            run.moved(*arguments)
        return result
