"""A book's results: in the live market, under shocks, or with quotes that really move."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import QuantLib as ql

from qlext._books import scenarios
from qlext._books.plan import Plan
from qlext._books.quotes import restoring
from qlext._market.shocks import ShockedMarket
from qlext._market.view import SharedMarket
from qlext.formulas._arrays import Array, Numbers

Moves = Callable[[int], dict[int, float]]  # a scenario's shifts, by the quote's place


@dataclass
class Run:
    plan: Plan
    instruments: Sequence[ql.Instrument]
    quantities: Array
    executor: Executor | None
    report: Callable[[int, int], object] | None
    fail: Callable[[int, Exception], None]

    def live(
        self, wanted: Array, risk: bool, keep: Callable[[Array, dict[str, Numbers]], Array], ask: Callable[[int], None]
    ) -> None:
        """Hand ``keep`` the ``wanted`` results that the book can work out, and it says which are sound.

        Then ``ask`` each other trade that is wanted for its own, so that a bad one speaks for itself.
        """
        count, left = len(self.instruments), wanted.copy()
        done = count - int(np.count_nonzero(wanted))

        def count_in(trades: int) -> None:
            nonlocal done
            done += trades
            if self.report:
                self.report(done, count)

        def take(places: Array, outcome: dict[str, Numbers] | Exception) -> None:
            if not isinstance(outcome, Exception):
                sound = keep(places, outcome)
                left[places] = ~sound
                count_in(int(np.count_nonzero(sound)))

        work = scenarios.shared_jobs(self.plan, self.instruments, wanted, risk)
        results = functools.partial(scenarios.results, risk=risk)
        scenarios.run(((places, job, len(places)) for places, job in work), results, self.executor, take)
        for place in np.flatnonzero(left).tolist():
            ask(place)
            count_in(1)
        if not wanted.any():
            count_in(0)

    def shocked(self, market: ShockedMarket, total: bool) -> Array:
        count, done = len(self.instruments), 0
        result = np.zeros(market.scenarios) if total else np.full((market.scenarios, count), np.nan)
        evaluate = functools.partial(scenarios.evaluate, scenarios=market.scenarios, total=total)

        def take(places: Array, outcome: scenarios.Outcome) -> None:
            nonlocal done
            if isinstance(outcome, Exception) and len(places) > 1:  # find which
                for place in places[:, None]:
                    take(
                        place,
                        evaluate(scenarios.job_of(self.instruments[place.item()], market), self.quantities[place]),
                    )
                return
            if isinstance(outcome, Exception):
                self.fail(places.item(), outcome)
            elif total:
                result[:] += outcome
            else:
                result[:, places] = outcome
            done += len(places)
            if self.report:
                self.report(done, count)

        work = scenarios.jobs(self.plan, self.instruments, market, np.ones(count, bool))
        scenarios.run(((places, job, self.quantities[places]) for places, job in work), evaluate, self.executor, take)
        return result

    def moved(
        self,
        quotes: Sequence[ql.SimpleQuote],
        levels: Sequence[float],
        moves: Moves,
        count: int,
        shocks: ShockedMarket | None,
        keep: Callable[[int, Array], None],
        failed: Array,
    ) -> None:
        """Hand ``keep`` each scenario's values in turn. Trades that have ``failed``, or do, are marked and left out."""
        size = len(self.instruments)
        current, retry = np.full(size, np.nan), np.zeros(size, bool)

        def work() -> Iterator[tuple[object, scenarios.Job, Array]]:
            before: dict[int, float] = {}
            reach = self.plan.reach()
            for scenario in range(count):
                shifts = moves(scenario)
                for place in sorted(before.keys() | shifts.keys()):
                    quotes[place].setValue(levels[place] + shifts.get(place, 0.0))
                if not self.plan.is_current():  # an observer of a quote has changed an engine
                    self.plan = Plan(self.instruments, alone=self.plan.alone)
                    reach = self.plan.reach()
                before, stale = shifts, reach.update()
                wanted = (stale | self.plan.unwatched | (shocks is not None)) & ~failed
                stale[:] = False
                market = SharedMarket() if shocks is None else shocks.only(scenario)
                for places, job in scenarios.jobs(self.plan, self.instruments, market, wanted):
                    yield (scenario, places), job, self.quantities[places]
                yield (scenario, None), 0.0, np.zeros(1)

        def take(tag: tuple[int, Array | None], outcome: scenarios.Outcome) -> None:
            scenario, places = tag
            if places is None:
                keep(scenario, np.where(failed, np.nan, current))
                if self.report:
                    self.report(size * (scenario + 1) // count, size)
            elif not isinstance(outcome, Exception):
                current[places] = outcome[0]
            elif len(places) > 1:
                retry[places] = True
            elif not failed[places]:
                failed[places] = True
                self.fail(places.item(), outcome)

        evaluate = functools.partial(scenarios.evaluate, scenarios=1, total=False)
        restoring(quotes, levels, lambda: scenarios.run(work(), evaluate, self.executor, take))
        if retry.any():  # a batch failed after its market had moved on, so its trades go again, one by one
            self.plan = Plan(self.instruments, alone=retry | self.plan.alone)
            self.moved(quotes, levels, moves, count, shocks, keep, failed)
