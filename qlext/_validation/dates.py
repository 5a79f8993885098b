"""The user's dates, and tables by date, read without the engines' own conversion."""

from typing import Any

import numpy as np
import QuantLib as ql


def native_date(given: Any) -> ql.Date:
    """From a ``ql.Date``, a numpy date, or anything with a year, a month and a day."""
    if isinstance(given, ql.Date):
        return given
    if isinstance(given, np.datetime64):
        return ql.DateParser.parseISO(np.datetime_as_string(given, unit="s")[: len("yyyy-mm-dd")])
    return ql.Date(given.day, given.month, given.year)


def by_serial_number(table: Any) -> dict[int, Any]:
    """From a dict or a pandas Series by date. The engines refuse a date that has two different entries."""
    return {native_date(date).serialNumber(): entry for date, entry in table.items()}
