"""Which of a book's trades the market has reached since they were last priced."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qlext._bridge.observe import Node, Pending
from qlext.formulas._arrays import Array


class _Watcher(Node):
    def __init__(self, source: Node, places: Array, heard: list[tuple[Any, Array]]) -> None:
        super().__init__([source])
        self._places, self._heard = places, heard
        self.arm()

    def forget(self, pending: Pending) -> None:
        self._heard.append((self.reference, self._places))


class Reach:
    """It listens to each QuantLib object once, and not to each engine, so a move costs nothing per trade."""

    def __init__(self, places_by_source: Mapping[Node, Array], size: int) -> None:
        self.stale = np.ones(size, bool)
        self._heard: list[tuple[Any, Array]] = []
        self._watchers = [_Watcher(source, places, self._heard) for source, places in places_by_source.items()]

    def update(self) -> Array:
        """``stale``, with what has been heard since. Clear an entry before pricing that trade."""
        while self._heard:
            watcher, places = self._heard[-1]
            self.stale[places] = True
            watcher().arm()
            self._heard.pop()
        return self.stale
