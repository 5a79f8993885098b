"""The rows by fixing, which break a basket's deltas and vegas down by contract and by date."""

from typing import Any

import numpy as np
import QuantLib as ql

from qlext._engines.basket.contracts import Contracts
from qlext.formulas._arrays import Array


def fixing_rows(
    contracts: Contracts, days: Array, *, forwards: Array, std_devs: Array, deltas: Array, vegas: Array
) -> list[dict[str, Any]]:
    """A row for each leg and date to come. The tables are contracts x ``days``.

    A contract's vol is also read on the other contracts' days, for their covariance. The risk on such a day goes to
    the contract's own next fixing, so that its rows add up to all of its risk.
    """
    rows = []
    for contract, (leg, key) in enumerate(zip(contracts.leg.tolist(), contracts.key, strict=True)):
        columns = np.searchsorted(days, np.unique(contracts.days[contract]))
        starts = np.concatenate([[0], columns[:-1] + 1])
        own_deltas = np.add.reduceat(deltas[contract], starts)
        own_vegas = np.add.reduceat(vegas[contract], starts)
        for column, delta, vega in zip(columns.tolist(), own_deltas.tolist(), own_vegas.tolist(), strict=True):
            rows.append(
                {
                    "leg": leg,
                    "date": ql.Date(days.item(column)),
                    "contract": None if key is None else ql.Date(key),
                    "forward": forwards.item(contract, column),
                    "std_dev": std_devs.item(contract, column),
                    "delta": delta,
                    "vega": vega,
                }
            )
    return rows
