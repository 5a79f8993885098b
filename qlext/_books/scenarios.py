"""Turns a book and its shocks into jobs on plain arrays, and runs them here or on an executor."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from qlext._books.plan import Plan, builtin_engine
from qlext._engines.base import Job
from qlext._errors import RefusedError
from qlext._market.shocks import Shocks
from qlext.formulas._arrays import Array
from qlext.formulas._kernels import jit

Unit = tuple[Any, Job | Exception]  # places in the book, and what gives their values
Outcome = Array | Exception

_IN_FLIGHT = 64  # jobs handed to an executor at once, which bounds the memory
_CELLS = {True: 1 << 17, False: 1 << 13}  # trades x scenarios in a job, with and without numba


def _units_of(places: Iterable[int], instruments: Sequence[Any], shocks: Shocks) -> Iterator[Unit]:
    groups = collections.defaultdict(list)
    for place in places:
        instrument = instruments[place]
        engine, attachment = builtin_engine(instrument), getattr(instrument, "_attachment", None)
        try:
            if (attachment is not None and attachment.frozen) or instrument.isExpired():
                yield [place], np.full((1, shocks.count), instrument.NPV())  # the market no longer moves it
            elif engine is None or attachment is None:
                kind = "a native engine" if attachment is None else f"user code ({type(attachment.engine).__name__})"
                raise RefusedError(
                    f"it is priced by {kind}, which can't be shocked without moving the real quotes; attach one "
                    "of qlext's engines, or move the quotes and call values()"
                )
            else:
                terms = attachment.live_terms(instrument)
                groups[engine, getattr(terms, "_day", None)].append((place, terms))
        except Exception as error:
            yield [place], error
    for (engine, _), trades in groups.items():
        size = max(min(engine._trades_per_job, _CELLS[True] // shocks.count), 1)
        for start in range(0, len(trades), size):
            group, terms = zip(*trades[start : start + size], strict=True)
            try:
                job = engine._scenarios(terms, shocks)
            except Exception as error:
                job = error
            yield list(group), job


def units(plan: Plan, instruments: Sequence[Any], shocks: Shocks) -> Iterator[Unit]:
    """Each trade is in one unit, with all its scenarios, so a trade that fails is left out of every total."""
    alone = np.ones(len(instruments), bool)
    for batch in plan.batches:
        alone[batch.places] = False
    yield from _units_of(np.flatnonzero(alone).tolist(), instruments, shocks)  # refusals come before long work
    size = max(_CELLS[jit.is_compiled()] // shocks.count, 1)
    for batch in plan.batches:
        for places, job in batch.jobs(shocks, size):
            yield from _units_of(places.tolist(), instruments, shocks) if job is None else [(places, job)]


def _evaluate(job: Job | Exception, total: bool) -> Outcome:
    if isinstance(job, Exception):
        return job
    try:
        with np.errstate(all="ignore"):
            values = job() if callable(job) else job
    except (ValueError, TypeError, ArithmeticError, RuntimeError) as error:
        return error
    if not (finite := np.isfinite(values).all(axis=0)).all():
        return ValueError(f"in scenario {finite.argmin()} a value is not finite; reduce the shocks")
    return values.sum(axis=0) if total else values


def run(work: Iterable[Unit], total: bool, executor: Executor | None, take: Callable[[Any, Outcome], None]) -> None:
    """Hand each unit's outcome to ``take``, in order, so that sums don't depend on where the work ran."""
    waiting: collections.deque[tuple[Any, Any]] = collections.deque()

    def take_next() -> None:
        places, pending = waiting[0]
        take(places, pending if isinstance(pending, np.ndarray | Exception) else pending.result())
        waiting.popleft()

    try:
        for places, job in work:
            shipped = executor is not None and callable(job)
            waiting.append(
                (places, executor.submit(_evaluate, job, total) if executor and shipped else _evaluate(job, total))
            )
            while waiting and (
                len(waiting) >= _IN_FLIGHT or not hasattr(waiting[0][1], "done") or waiting[0][1].done()
            ):
                take_next()
        while waiting:
            take_next()
    finally:
        for _, pending in waiting:
            if hasattr(pending, "cancel"):
                pending.cancel()
