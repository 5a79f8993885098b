"""Sorts a book's trades into those that array kernels can price and those that must be asked one by one."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlext._books.spread_batch import SpreadBatch
from qlext._bridge.attached import Attached
from qlext._bridge.observe import Node
from qlext._engines.european import SkewDigitalEngine
from qlext._engines.lognormal import LognormalSpreadEngine
from qlext.formulas._arrays import Array
from qlext.formulas._skew import SmileOption


def builtin_engine(instrument: Any) -> Any:
    """The engine, if the instrument's value is that of a built-in engine with nothing overridden."""
    if not isinstance(instrument, Attached) or instrument._attachment is None:
        return None
    if type(instrument).NPV is not Attached.NPV or "NPV" in vars(instrument):
        return None
    engine = instrument._attachment.engine
    return engine if engine._is_builtin else None


class Plan(Node):
    """Stays armed until a trade changes its engine, or is frozen or unfrozen."""

    def __init__(self, instruments: Sequence[Any]) -> None:
        super().__init__()
        self._native = [instrument for instrument in instruments if not isinstance(instrument, Attached)]
        self._digitals: list[tuple[int, Any]] = []
        spreads = collections.defaultdict(list)
        for place, instrument in enumerate(instruments):
            if not isinstance(instrument, Attached):
                continue
            instrument._setup = instrument._setup or Node()
            self.inputs.append(instrument._setup)
            engine, attachment = builtin_engine(instrument), instrument._attachment
            if attachment is None or attachment.frozen or attachment.terms is None:
                continue
            if isinstance(engine, LognormalSpreadEngine) and engine._price is None:
                spreads[engine._method].append((place, instrument))
            elif isinstance(engine, SkewDigitalEngine):
                self._digitals.append((place, instrument))
        self.batches = [SpreadBatch(method, trades) for method, trades in spreads.items()]
        self.arm()

    def is_current(self) -> bool:
        return self.armed and not any(isinstance(instrument, Attached) for instrument in self._native)

    def fill_values(self, values: Array) -> None:
        """Write the values that the kernels can give, and leave the rest as they are."""
        for batch in self.batches:
            batch.fill_values(values)
        groups = collections.defaultdict(list)
        for place, instrument in self._digitals:
            attachment = instrument._attachment
            if attachment.value is not None or instrument.isExpired():
                continue
            try:
                forward, discount, smile, point = reading = attachment.engine._read(attachment.terms)
            except ValueError:
                continue
            if not point.collapsed:
                market = forward, reading.std_dev, point.slope * reading.root_time, smile.shift, discount
                groups[smile.normal].append((place, *attachment.terms._parts[:4], *market))
        for normal, rows in groups.items():
            places, side, strike, plain, cash, forward, std_dev, slope, shift, discount = np.array(rows).T
            option = SmileOption(side, strike, forward, std_dev, slope, normal=normal, shift=shift)
            sound = ~option.is_arbitrage  # the others follow their own engine's policy
            values[places[sound].astype(int)] = (discount * option.value(plain, cash))[sound]
