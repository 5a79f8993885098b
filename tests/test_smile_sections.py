"""Smile sections that are normal or shifted, or whose vols disagree with their prices."""

import pytest
import QuantLib as ql
from support import CALL, DAYS, TODAY, Stock, flat_curve, vanilla
from test_digital_caps import digital

import qlext


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("strike", [-0.012, 0.005, 0.018, 0.03])
def test_a_section_is_read_through_its_prices(interpolate, strike):
    rates, start = flat_curve(0.02), TODAY + 365
    coupon = ql.as_floating_rate_coupon(ql.IborLeg([1.0], ql.Schedule([start, start + 183]), ql.Euribor6M(rates))[0])
    sabr = ql.SabrSmileSection(coupon.fixingDate(), coupon.rate(), [0.05, 0.5, 0.4, -0.3], TODAY, DAYS, 0.02)
    kahale = ql.KahaleSmileSection(sabr, coupon.rate(), interpolate)
    chance = (kahale.optionPrice(strike - 1e-7) - kahale.optionPrice(strike + 1e-7)) / 2e-7
    cap = digital([coupon], qlext.DigitalCapFloorEngine(rates, kahale), strike=strike)
    assert cap.NPV() == pytest.approx(coupon.accrualPeriod() * rates.discount(coupon.date()) * chance, abs=2e-6)


@pytest.mark.parametrize(("vol", "kind", "shift"), [(40.0, ql.Normal, 0.0), (0.5, ql.ShiftedLognormal, 50.0)])
@pytest.mark.parametrize("price", [-5.0, 0.0])
def test_a_negative_forward_is_ordinary_under_a_normal_or_shifted_smile(vol, kind, shift, price):
    section, future = ql.FlatSmileSection(TODAY + 73, vol, DAYS, TODAY, price, kind, shift), Stock(price, rate=0.0)
    option = vanilla(qlext.SkewDigitalEngine(future.process, smile=section), "cash", CALL, -2.0, 1.0, TODAY + 73)
    assert option.NPV() == pytest.approx(section.digitalOptionPrice(-2.0), rel=1e-6)
    assert option.NPV() == qlext.Book([option]).values()[0] == qlext.Book([option]).scenario_totals(vol=0.0)[0]
    assert qlext.cross_validate(option).ok
    delta, before = option.delta(), option.NPV()
    future.spot.setValue(price + 1e-5)
    assert delta == pytest.approx((option.NPV() - before) / 1e-5, rel=1e-4)
