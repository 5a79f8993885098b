"""Sorts a book's trades into batches that are read and priced as one, and trades that must be asked one by one."""

import bisect
import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

from qlext._books.reach import Reach
from qlext._bridge.delegate import Delegate
from qlext._bridge.engine import delegate_of
from qlext._bridge.greek_table import BOOK_COLUMNS
from qlext._bridge.instrument import ATTACHABLE, attachment_of, own_class, revisions_of
from qlext._bridge.observe import Node, Setups, Source
from qlext._bridge.ownership import overrides
from qlext._engines.built_in import is_unchanged, pricer_of
from qlext._engines.pricer import Pricer, StackReader
from qlext._errors import PricingError
from qlext._market import columns
from qlext.formulas._arrays import Array

Found = TypeVar("Found")

_FEW = 32  # trades, below which it is quicker to ask each than to go on looking for the bad one


def _overrides(instrument: ql.Instrument, *names: str) -> bool:
    return overrides(instrument, own_class(instrument), *names)


def own_pricer(instrument: ql.Instrument) -> Pricer | None:
    """The pricer, if the instrument's value is that of a built-in engine with nothing overridden."""
    attachment = attachment_of(instrument)
    if attachment is None or _overrides(instrument, "NPV"):
        return None
    return pricer_of(attachment.engine, attachment.terms) if is_unchanged(attachment.engine) else None


def sound_pricer(instrument: ql.Instrument) -> Pricer | None:
    """`own_pricer`, or None where the engine is at fault, which the trade will report for itself."""
    try:
        return own_pricer(instrument)
    except PricingError:
        return None


class Batch(NamedTuple):
    """Trades that have equal readers, stacked, with their ``places`` in the book and the day on which each expires."""

    reader: StackReader
    trades: Any
    places: Array
    last_days: Array

    def take(self, rows: Array) -> "Batch":
        return Batch(self.reader, columns.take(self.trades, rows), self.places[rows], self.last_days[rows])

    def attempts(self, work: Callable[["Batch"], Found]) -> Iterator[tuple[Array, Found | None]]:
        """``work`` on the whole, or else on ever smaller parts. None marks trades that must speak for themselves."""
        try:
            outcome = work(self)
        except PricingError:
            outcome = None
        if outcome is not None or len(self.places) <= _FEW:
            yield self.places, outcome
        else:
            for rows in np.array_split(np.arange(len(self.places)), 2):
                yield from self.take(rows).attempts(work)


class Plan:
    """It is current until a trade changes its engine, or is frozen or unfrozen, or an engine's argument is assigned."""

    def __init__(self, instruments: Sequence[ql.Instrument], alone: Array | None = None) -> None:
        """Trades marked ``alone`` are kept out of the batches."""
        self.alone = np.zeros(len(instruments), bool) if alone is None else alone
        self.unwatched = np.ones(len(instruments), bool)  # those that keep their own results, and are simply asked
        by_source: dict[Node, list[int]] = collections.defaultdict(list)
        self._instruments, self._epoch, self._revisions = instruments, Setups.epoch, revisions_of(instruments)
        self._engines: dict[Delegate, int] = {}  # the revision of each
        self._expiring: dict[int, ql.Instrument] = {}  # an instrument for each last day
        stacks: dict[StackReader, list[tuple[Any, int, int]]] = collections.defaultdict(list)
        for place, instrument in enumerate(instruments):
            attachment = attachment_of(instrument)
            if attachment is None or attachment.frozen or attachment.terms is None:
                continue
            if not is_unchanged(attachment.engine):
                continue
            delegate = delegate_of(attachment.engine)
            self._engines.setdefault(delegate, delegate.revision)
            if (pricer := sound_pricer(instrument)) is None:
                continue
            self.unwatched[place] = _overrides(instrument, "isExpired")
            for source in attachment.upstream():
                if isinstance(source, Source):
                    by_source[source].append(place)
            if self.alone[place] or not isinstance(instrument, ATTACHABLE):  # qlext's own change form as they fix
                continue
            trade = pricer.trade(attachment.terms)
            reader = pricer.stack_reader(trade)
            if reader is not None and not _overrides(instrument, "isExpired", *BOOK_COLUMNS):
                self._expiring.setdefault(trade.payment.day, instrument)
                stacks[reader].append((trade, place, trade.payment.day))
        self._by_source = {source: np.array(places) for source, places in by_source.items()}
        self._batches = []
        for reader, rows in stacks.items():
            trades, places, days = zip(*rows, strict=True)
            batch = Batch(reader, columns.stack(trades), np.array(places), np.array(days))
            order = columns.reading_order(batch.trades)
            self._batches.append(batch if order is None else batch.take(order))
        self._polled = [engine for engine in self._engines if engine.is_polled]

    def is_current(self) -> bool:
        for engine in self._polled:
            engine.poll()
        epoch = Setups.epoch
        if epoch is not self._epoch:  # some engine or instrument has changed, which may not be one of these
            if revisions_of(self._instruments) != self._revisions:
                return False
            if any(engine.revision != revision for engine, revision in self._engines.items()):
                return False
            self._epoch = epoch
        return True

    def reach(self) -> Reach:
        return Reach(self._by_source, len(self.alone))

    def live_batches(self, wanted: Array | None = None) -> Iterator[Batch]:
        """The batches, without the trades that have expired or aren't ``wanted``."""
        days = sorted(self._expiring)
        expired = bisect.bisect_left(days, True, key=lambda day: not self._expiring[day].isExpired())
        for batch in self._batches:
            is_live = batch.last_days > (days[expired - 1] if expired else 0)
            live = np.flatnonzero(is_live if wanted is None else is_live & wanted[batch.places])
            if len(live):
                yield batch if len(live) == len(batch.places) else batch.take(live)
