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
from qlext._errors import HeldWarnings, PricingError, RefusedError, holding_warnings, warn
from qlext._market.view import Market, SharedMarket
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._kernels import jit

Job = Record | float | Exception  # what gives some trades' values; a number where the market no longer moves them
Outcome = Array | Exception

_IN_FLIGHT = 64  # jobs handed to an executor at once, which bounds the memory
_CELLS = {True: 1 << 17, False: 1 << 13}  # trades x scenarios in a job, with and without numba


def job_of(instrument: ql.Instrument, market: Market, risk: bool = False) -> Job:
    try:
        pricer, attachment = own_pricer(instrument), attachment_of(instrument)
        if is_frozen(instrument) or instrument.isExpired() or (not market.shape and pricer is None):
            return instrument.NPV()
        if pricer is None or attachment is None:
            kind = "a native engine" if attachment is None else f"user code ({type(attachment.engine).__name__})"
            raise RefusedError(
                f"it is priced by {kind}, which can't be shocked without moving the real quotes; pass those alone, as "
                "quotes=, or attach one of qlext's engines"
            )
        return pricer.read(pricer.trade(attachment.live_terms(instrument)), market, risk)
    except Exception as error:
        return error


def jobs(
    plan: Plan, instruments: Sequence[ql.Instrument], market: Market, wanted: Array
) -> Iterator[tuple[Array, Job]]:
    """Each ``wanted`` trade is in one job, with all its scenarios, so one that fails is left out of every total."""

    def one_by_one(places: Array) -> Iterator[tuple[Array, Job]]:
        return ((np.array([place]), job_of(instruments[place], market)) for place in places)

    batches, alone = list(plan.live_batches(wanted)), wanted.copy()
    for batch in batches:
        alone[batch.places] = False
    yield from one_by_one(np.flatnonzero(alone))  # refusals come before long work
    for places, record in _records(batches, market):
        yield from one_by_one(places) if record is None else [(places, record)]


def _records(batches: Iterable[Batch], market: Market, risk: bool = False) -> Iterator[tuple[Array, Record | None]]:
    for batch in batches:
        for block in batch.blocks(_CELLS[jit.is_compiled()] // math.prod(market.shape)):
            yield from block.records(market, risk)


def shared_jobs(
    plan: Plan, instruments: Sequence[ql.Instrument], wanted: Array, risk: bool
) -> Iterator[tuple[Array, Record]]:
    """On the live market, for the ``wanted`` trades that gain from a book, and that can be read."""
    market = SharedMarket()
    batches = (batch for batch in plan.live_batches(wanted) if batch.reader.reads_risk or not risk)
    for places, record in _records(batches, market, risk):
        if record is not None:
            yield places, record
    for places in np.flatnonzero(plan.sharing & wanted)[:, None]:
        if isinstance(job := job_of(instruments[places.item()], market, risk), Record):
            yield places, job


def _is_a_trades_fault(error: Exception, trades: int) -> bool:
    """If not, the stack is at fault, which pricing each trade alone would hide. A user may make warnings errors."""
    return trades == 1 or isinstance(error, PricingError | np.linalg.LinAlgError | Warning)


def results(job: Record, trades: int, risk: bool) -> dict[str, Numbers] | Exception:
    """Live values, or with ``risk`` the Greeks too."""
    try:
        with np.errstate(all="ignore"):
            return job.value_and_greeks() if risk else {"NPV": job.value()}
    except Exception as error:
        if not _is_a_trades_fault(error, trades):
            raise
        return error


def evaluate(job: Job, quantities: Array, scenarios: int, total: bool) -> Outcome:
    """Scenarios x trades, or their sum over trades."""
    if isinstance(job, Exception):
        return job
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(job.value() if isinstance(job, Record) else job, (scenarios, len(quantities)))
    except Exception as error:
        if not _is_a_trades_fault(error, len(quantities)):
            raise
        return error
    if not (finite := np.isfinite(values).all(axis=1)).all():
        return ValueError(f"in scenario {finite.argmin()} a value is not finite; reduce the shocks")
    return (values * quantities).sum(axis=1) if total else values * quantities


def _on_worker(evaluate: Callable[[Any, Any], Any], job: Record, argument: Any) -> tuple[Any, HeldWarnings]:
    with holding_warnings() as held:
        return evaluate(job, argument), held


class _Submitted:
    """A job that an executor has. It is sent again once if it fails there, as one whose worker dies can under Dask."""

    def __init__(self, submit: Callable[[], Future[tuple[Any, HeldWarnings]]]) -> None:
        self._submit = submit
        self.future = submit()

    def result(self) -> Any:
        """The job's warnings are issued here."""
        try:
            outcome, held = self.future.result()
        except Exception:
            self.future = self._submit()
            outcome, held = self.future.result()
        try:
            for message, category in held:
                warn(message, category)
        except Warning as error:
            return error
        return outcome


def run(
    work: Iterable[tuple[Any, Job, Any]],
    evaluate: Callable[[Any, Any], Any],
    executor: Executor | None,
    take: Callable[[Any, Any], None],
) -> None:
    """Hand each job's outcome to ``take``, in order, so that sums don't depend on where the work ran.

    Each item of ``work`` is a tag for ``take``, a job, and the second argument of ``evaluate``.
    """
    waiting: collections.deque[tuple[Any, Any]] = collections.deque()

    def take_ready(most_waiting: int) -> None:
        while waiting:
            tag, outcome = waiting[0]
            if isinstance(outcome, _Submitted):
                if len(waiting) <= most_waiting and not outcome.future.done():
                    return
                outcome = outcome.result()
            waiting.popleft()
            take(tag, outcome)

    try:
        for tag, job, argument in work:
            if executor is not None and isinstance(job, Record) and (shipped := job.for_shipping()) is not None:
                submit = functools.partial(executor.submit, _on_worker, evaluate, shipped, argument)
                waiting.append((tag, _Submitted(submit)))
            else:
                waiting.append((tag, evaluate(job, argument)))
            take_ready(_IN_FLIGHT)
        take_ready(0)
    finally:
        for _, outcome in waiting:
            if isinstance(outcome, _Submitted):
                outcome.future.cancel()
