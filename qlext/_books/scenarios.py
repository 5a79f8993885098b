"""Turns a book and its shocks into jobs on plain arrays, and runs them here or on an executor."""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._books.plan import Batch, Plan, own_pricer
from qlext._bridge.instrument import attachment_of, is_frozen
from qlext._engines.pricer import Record
from qlext._errors import PricingError, RefusedError
from qlext._market.view import LIVE, Market
from qlext.formulas._arrays import Array
from qlext.formulas._kernels import jit

Job = Record | float | Exception  # what gives some trades' values; a number where the market no longer moves them
Outcome = Array | Exception

_IN_FLIGHT = 64  # jobs handed to an executor at once, which bounds the memory
_CELLS = {True: 1 << 17, False: 1 << 13}  # trades x scenarios in a job, with and without numba


def job_of(instrument: ql.Instrument, market: Market) -> Job:
    try:
        pricer, attachment = own_pricer(instrument), attachment_of(instrument)
        if is_frozen(instrument) or instrument.isExpired() or (market is LIVE and pricer is None):
            return instrument.NPV()
        if pricer is None or attachment is None:
            kind = "a native engine" if attachment is None else f"user code ({type(attachment.engine).__name__})"
            raise RefusedError(
                f"it is priced by {kind}, which can't be shocked without moving the real quotes; pass those alone, as "
                "quotes=, or attach one of qlext's engines"
            )
        return pricer.read(pricer.trade(attachment.live_terms(instrument)), market)
    except Exception as error:
        return error


def jobs(
    plan: Plan, instruments: Sequence[ql.Instrument], market: Market, wanted: Array
) -> Iterator[tuple[Array, Job]]:
    """Each ``wanted`` trade is in one job, with all its scenarios, so one that fails is left out of every total."""

    def one_by_one(places: Array) -> Iterator[tuple[Array, Job]]:
        return ((np.array([place]), job_of(instruments[place], market)) for place in places)

    def read(block: Batch) -> Record:
        return block.reader.read(block.trades, market)

    batches, alone = list(plan.live_batches(wanted)), wanted.copy()
    for batch in batches:
        alone[batch.places] = False
    yield from one_by_one(np.flatnonzero(alone))  # refusals come before long work
    for batch in batches:
        size = max(min(_CELLS[jit.is_compiled()] // math.prod(market.shape), batch.reader.most_in_a_job), 1)
        for start in range(0, len(batch.places), size):
            block = batch.take(np.arange(start, min(start + size, len(batch.places))))
            for places, record in block.attempts(read):
                yield from one_by_one(places) if record is None else [(places, record)]


def evaluate(job: Job, quantities: Array, scenarios: int, total: bool) -> Outcome:
    """Scenarios x trades, or their sum over trades."""
    if isinstance(job, Exception):
        return job
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(job.value() if isinstance(job, Record) else job, (scenarios, len(quantities)))
    except Exception as error:
        if len(quantities) > 1 and not isinstance(error, PricingError):  # a fault in the stack, and not in a trade
            raise
        return error
    if not (finite := np.isfinite(values).all(axis=1)).all():
        return ValueError(f"in scenario {finite.argmin()} a value is not finite; reduce the shocks")
    return (values * quantities).sum(axis=1) if total else values * quantities


class _Submitted:
    """A job that an executor has. It is sent again once if it fails there, as one whose worker dies can under Dask."""

    def __init__(self, submit: Callable[[], Future[Outcome]]) -> None:
        self._submit = submit
        self.future = submit()

    def result(self) -> Outcome:
        try:
            return self.future.result()
        except Exception:
            self.future = self._submit()
            return self.future.result()


def run(
    work: Iterable[tuple[Any, Job, Array]],
    evaluate: Callable[[Job, Array], Outcome],
    executor: Executor | None,
    take: Callable[[Any, Outcome], None],
) -> None:
    """Hand each job's outcome to ``take``, in order, so that sums don't depend on where the work ran."""
    waiting: collections.deque[tuple[Array, Outcome | _Submitted]] = collections.deque()

    def take_ready(most_waiting: int) -> None:
        while waiting:
            places, outcome = waiting[0]
            if isinstance(outcome, _Submitted):
                if len(waiting) <= most_waiting and not outcome.future.done():
                    return
                outcome = outcome.result()
            waiting.popleft()
            take(places, outcome)

    try:
        for places, job, quantities in work:
            if executor is not None and isinstance(job, Record) and (shipped := job.for_shipping()) is not None:
                waiting.append((places, _Submitted(functools.partial(executor.submit, evaluate, shipped, quantities))))
            else:
                waiting.append((places, evaluate(job, quantities)))
            take_ready(_IN_FLIGHT)
        take_ready(0)
    finally:
        for _, outcome in waiting:
            if isinstance(outcome, _Submitted):
                outcome.future.cancel()
