"""A rate's forward or past fixing, and the period that it is for."""

import QuantLib as ql

from qlext._validation.rates.trade import Observation


def index_forward(index: ql.InterestRateIndex, fixing: ql.Date) -> float:
    return index.fixing(fixing)


def coupon_forward(coupon: ql.FloatingRateCoupon) -> float:
    """As ``ql.Cap`` takes it, with any shift by the coupon's pricer."""
    return coupon.adjustedFixing()


def unadjusted_forward(observation: Observation) -> float:
    """An Ibor or overnight rate's forward under its own measure."""
    if observation.overnight is not None:
        return coupon_forward(observation.overnight)  # its pricer only compounds or averages
    if observation.coupon is not None:
        try:
            return observation.coupon.indexFixing()
        except RuntimeError as error:
            if "pricer" not in str(error):  # an Ibor coupon asks its pricer for its dates, and needn't have one
                raise
    return index_forward(observation.index, observation.fixing)


def rate_period(observation: Observation) -> tuple[ql.Date, ql.Date]:
    """The start and the end of the deposit behind an Ibor or overnight rate."""
    if observation.overnight is not None:
        dates = observation.overnight.valueDates()
        return dates[0], dates[-1]
    start = observation.index.valueDate(observation.fixing)
    return start, observation.index.maturityDate(start)
