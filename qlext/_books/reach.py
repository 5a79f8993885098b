"""Which of a book's trades the market has reached since they were last priced."""

from collections.abc import Mapping

import numpy as np

from qlext._bridge.observe import Node, is_since, last_change, now
from qlext.formulas._arrays import Array


class Reach:
    """It looks at each QuantLib object once, and not at each engine, so a move costs nothing per trade."""

    def __init__(self, places_by_source: Mapping[Node, Array], size: int) -> None:
        self.stale = np.ones(size, bool)
        self._places = list(places_by_source.values())
        self._polled = [source for source in places_by_source if source.is_polled]
        self._counters = [source.counter for source in places_by_source]
        self._moment = now()

    def update(self) -> Array:
        """``stale``, with what has changed since. Clear an entry before pricing that trade."""
        for source in self._polled:
            source.poll()
        moment = now()
        if moment != self._moment:
            changes = np.fromiter(map(last_change, self._counters), float, len(self._counters))
            for changed in np.flatnonzero(is_since(changes, self._moment)).tolist():
                self.stale[self._places[changed]] = True
            self._moment = moment
        return self.stale
