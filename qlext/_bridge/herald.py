"""Tells an instrument's own observers that its results are out of date. No price of qlext's depends on this."""

from collections.abc import Sequence

import QuantLib as ql

from qlext._bridge import wheel
from qlext._bridge.observe import Watch
from qlext._bridge.relay import NOTHING, Relay, Steps, calling, in_turn, whichever

_freeze, _unfreeze = (wheel.method(ql.Instrument, name) for name in ("freeze", "unfreeze"))
_DUE = "due"


def notifications(instrument: ql.Instrument) -> Steps:
    """Each step notifies the instrument's observers. Unfreezing is the one way to do so that the wheel leaves open."""
    unwrapped = wheel.unwrap(instrument)
    return in_turn(calling(_freeze, unwrapped), calling(_unfreeze, unwrapped))


class Herald:
    """As a ``ql.LazyObject`` does, it passes on the first change after a calculation, or with ``always``, each one."""

    _relay: Relay | None = None
    _quotes: Sequence[ql.SimpleQuote] = ()  # those that the relay observes

    def __init__(self, instrument: ql.Instrument, always: bool) -> None:
        self.always = always
        self.armed: dict[str, Steps] = {}  # holds the notifications while one is due
        self._notifications = notifications(instrument)

    def arm(self, watch: Watch) -> None:
        """Pass on the next change in one of the watch's nodes."""
        if watch.quotes is not self._quotes:
            if watch.quotes != self._quotes:  # unregistering could come during the old relay's call, so it is replaced
                take = self.armed.get if self.always else self.armed.pop
                self._relay = Relay(whichever(calling(take, _DUE, NOTHING)), watch.quotes)
            self._quotes = watch.quotes
        self.armed[_DUE] = self._notifications

    def catch_up(self) -> None:
        """Pass on a change that it didn't hear, unless it is passing one on already."""
        if self._relay is not None and not self._relay.is_in_call():
            self._relay.call()
