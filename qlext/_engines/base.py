"""What the built-in engines add to `PricingEngine`: revaluation under shocks."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from qlext._bridge.engine import PricingEngine
from qlext._market.shocks import Shocks
from qlext.formulas._arrays import Array

# Values as trades x scenarios, or a picklable call on plain numbers that gives them.
Job = Array | Callable[[], Array]


class ShockableEngine(PricingEngine):
    _trades_per_job: ClassVar[int] = 1  # more where trades of one expiry share most of the work

    def _touch(self, shocks: Shocks) -> None:
        """Tell ``shocks`` which market objects this engine reads."""

    def _scenarios(self, trades: Sequence[Any], shocks: Shocks) -> Job:
        raise NotImplementedError
