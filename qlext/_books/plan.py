"""Sorts a book's trades into batches that are read and priced as one, and trades that must be asked one by one."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._books.reach import Reach
from qlext._bridge.delegate import Delegate
from qlext._bridge.engine import delegate_of
from qlext._bridge.greek_table import ARRAYS, BOOK_COLUMNS
from qlext._bridge.instrument import attachment_of, own_class, revisions_of
from qlext._bridge.observe import Node, Setups, Source
from qlext._bridge.ownership import overrides
from qlext._bridge.terms import contract_of
from qlext._engines.built_in import is_unchanged, pricer_of
from qlext._engines.pricer import Pricer, Record, StackReader
from qlext._errors import PricingError
from qlext._market import columns
from qlext._market.dates import today
from qlext._market.view import Market
from qlext.formulas._arrays import Array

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
    """Trades that have equal readers, stacked, with their ``places`` in the book and the day on which each pays."""

    reader: StackReader
    trades: Any
    places: Array
    last_days: Array

    def take(self, rows: Array) -> "Batch":
        return Batch(self.reader, columns.take(self.trades, rows), self.places[rows], self.last_days[rows])

    def records(self, market: Market, risk: bool = False) -> Iterator[tuple[Array, Record | None]]:
        """The whole, or else ever smaller parts, after their places. None marks trades that must be read alone."""
        try:
            with np.errstate(all="ignore"):
                record = self.reader.read(self.trades, market, risk)
        except PricingError:
            record = None
        if record is not None or len(self.places) <= _FEW:
            yield self.places, record
        else:
            for rows in np.array_split(np.arange(len(self.places)), 2):
                yield from self.take(rows).records(market, risk)

    def blocks(self, most: int) -> Iterator["Batch"]:
        count, size = len(self.places), max(min(most, self.reader.most_in_a_job()), 1)
        for start in range(0, count, size):
            yield self if count <= size else self.take(np.arange(start, min(start + size, count)))


def _stacked(instrument: ql.Instrument, engine: object, terms: Any) -> tuple[StackReader, Any, int] | None:
    """The trade's reader, its entry and its payment day, if it can be in a batch."""
    pricer = pricer_of(engine)
    if pricer is None or pricer.may_change(terms) or _overrides(instrument, "isExpired", *BOOK_COLUMNS, *ARRAYS):
        return None
    try:
        reader = pricer.stack_reader(trade := pricer.trade(terms))
        return None if reader is None else (reader, reader.entry(trade), contract_of(terms).payment)
    except PricingError:
        return None


class Plan:
    """It is current until a trade changes its engine, or is frozen or unfrozen, or an engine's argument is assigned."""

    def __init__(self, instruments: Sequence[ql.Instrument], alone: Array | None = None) -> None:
        """Trades marked ``alone`` are kept out of the batches."""
        self.alone = np.zeros(len(instruments), bool) if alone is None else alone
        self.unwatched = np.ones(len(instruments), bool)  # those that keep their own results, and are simply asked
        self.sharing = np.zeros(len(instruments), bool)  # those that are read one by one, but share their readings
        by_source: dict[Node, list[int]] = collections.defaultdict(list)
        self._instruments, self._epoch, self._revisions = instruments, Setups.epoch, revisions_of(instruments)
        self._engines: dict[Delegate, int] = {}  # the revision of each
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
            if self.alone[place]:
                continue
            if found := _stacked(instrument, attachment.engine, attachment.terms):
                reader, entry, day = found
                stacks[reader].append((entry, place, day))
            self.sharing[place] = pricer.shares_readings and not _overrides(instrument, "isExpired", *BOOK_COLUMNS)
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

    def live_batches(self, wanted: Array) -> Iterator[Batch]:
        """The batches, without the trades that aren't ``wanted``, or that may have expired."""
        now = today()
        for batch in self._batches:
            live = np.flatnonzero((batch.last_days > now) & wanted[batch.places])
            if len(live):
                yield batch if len(live) == len(batch.places) else batch.take(live)
