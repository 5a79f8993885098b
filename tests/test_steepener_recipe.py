"""The manual's collared steepener coupon, which it books as a fixed coupon and two caps."""

import types

import pytest
import QuantLib as ql
from support import PUT, ROOT, needs
from test_project import run_page

import qlext

pytestmark = needs("as_swap_spread_index")
FLOOR, CAP = 0.01, 0.06


@pytest.fixture
def made():
    return types.SimpleNamespace(**run_page(ROOT / "docs/recipes.md"))


def test_the_two_caps_are_the_most_that_it_can_pay_less_two_floors(made):
    def floor_at(strike):
        return qlext.attach(qlext.DigitalCapFloor(made.geared, ql.PlainVanillaPayoff(PUT, strike)), made.on_swaps).NPV()

    most = made.minimum * CAP / FLOOR
    assert made.collared == pytest.approx(most - floor_at(CAP) + floor_at(FLOOR), rel=1e-6)


def test_the_two_caps_are_quantlibs_collared_coupon(made):
    def quote(value):
        return ql.QuoteHandle(ql.SimpleQuote(value))

    terms = dict(gearings=[4.0], spreads=[0.005], caps=[CAP], floors=[FLOOR])
    leg = ql.CmsSpreadLeg([1_000_000.0], made.annual, made.slope, made.days, **terms)
    each_rate = ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(made.swaptions), quote(0.01))
    ql.setCouponPricer(leg, ql.LognormalCmsSpreadPricer(each_rate, quote(0.85)))
    # QuantLib's convexity adjustment moves each rate's mean alone, and ours changes its whole distribution.
    assert made.collared == pytest.approx(ql.CashFlows.npv(leg, made.rates, False), rel=5e-4)
