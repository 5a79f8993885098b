"""What released programs rely on, and the attributes and reprs that users touch."""

import copy
import inspect
import json
import pickle

import pytest
import QuantLib as ql
import released_api
from support import DAYS, ROOT, TODAY, Stock, flat_curve, pair, smooth_surface, spread, vanilla

import qlext
from qlext._bridge.instrument import attachment_of
from qlext._engines.built_in import pricer_of

MODEL = qlext.models.Lognormal(vol1=0.3, vol2=0.1, correlation=0.2)


@pytest.mark.parametrize("path", sorted((ROOT / "tests/data").glob("api_*.json")), ids=lambda path: path.stem)
def test_released_names_signatures_defaults_keys_and_values_hold(path):
    today = released_api.surface()
    for owner, released in json.loads(path.read_text()).items():
        for name, then in released.items():
            now = today[owner][name]
            if isinstance(then, list):  # new parameters come last, and have defaults
                assert now[: len(then)] == then and all(default for *_, default in now[len(then) :]), (owner, name)
            elif then is not None:
                assert now == pytest.approx(then, rel=1e-5 if owner == "smile" else 1e-8), (owner, name)


def test_the_errors_and_the_version_are_public():
    with pytest.raises(qlext.PricingError):
        vanilla(qlext.QuadratureEuropeanEngine(Stock(-1.0).process)).NPV()
    with pytest.raises(qlext.RefusedError):
        vanilla(qlext.SkewDigitalEngine(Stock().process))
    with pytest.raises(qlext.NotProvidedError):
        vanilla(qlext.QuadratureEuropeanEngine(Stock().process)).skewSensitivity()
    assert qlext.__version__ > "0.1.0"


def other_value(name):
    return {
        **dict.fromkeys(("process", "process1", "process2"), Stock(90.0, surface=smooth_surface()).process),
        "correlation": 0.9,
        "model": MODEL,
        "rule": qlext.Midpoint(60.0, 9.0, 9),
        "discount_curve": flat_curve(0.2),
        "damping": 0.7,
        "optimize": True,
        "on_arbitrage": "raise",
        "smile": ql.FlatSmileSection(1.0, 0.4, DAYS, 100.0),
        "slope": "forward",
        "step": 0.002,
        "overnight_variance": "decaying",
        "overnight_tenor": ql.Period("1M"),
        "timing": "linear",
        "tolerance": 1e-6,
        "volatility": ql.ConstantOptionletVolatility(0, ql.TARGET(), ql.Following, 0.1, DAYS),
    }[name]


@pytest.mark.parametrize("case", list(released_api.trades()))
def test_every_argument_reads_back_and_can_be_assigned(case):
    for name in inspect.signature(type(released_api.trades()[case].pricingEngine()).__init__).parameters.keys() - {
        "self"
    }:
        trade, twin = (released_api.trades()[case] for _ in range(2))
        engine, book, heard, value = trade.pricingEngine(), qlext.Book([trade]), [], other_value(name)
        observer = ql.Observer(lambda heard=heard: heard.append(1))
        observer.registerWith(trade), trade.NPV(), book.values()
        setattr(engine, name, value)
        arguments = {key: getattr(engine, key) for key in list(inspect.signature(type(engine).__init__).parameters)[1:]}
        assert arguments[name] is value and heard
        expected = qlext.attach(twin, type(engine)(**arguments)).NPV()
        assert [trade.NPV(), book.values()[0]] == pytest.approx([expected] * 2, abs=1e-12), name


def test_a_bad_assignment_changes_nothing_and_a_replaced_quote_is_let_go():
    (one, two), old, new = pair(), ql.SimpleQuote(0.5), ql.SimpleQuote(0.5)
    engine = qlext.QuadratureSpreadEngine(one.process, two.process, old)
    option, heard = spread(engine), []
    before, observer = option.NPV(), ql.Observer(lambda: heard.append(1))
    with pytest.raises(ValueError, match=r"correlation is 1\.5"):
        engine.correlation = 1.5
    assert engine.correlation is old and option.NPV() == before
    twin = copy.copy(engine)
    twin.correlation, engine.correlation = 0.0, new
    option.NPV(), observer.registerWith(option), old.setValue(0.1)
    assert not heard and option.NPV() == before < spread(twin).NPV()
    new.setValue(0.9)
    assert option.NPV() < before


def test_a_subclass_keeps_its_own_attributes_of_the_same_names():
    class InPercent(qlext.QuadratureSpreadEngine):
        def __init__(self, first, second, percent):
            self.rule = "house rule"
            super().__init__(first.process, second.process, percent / 100)
            self.correlation, self.process1 = percent, first.process

    engine = InPercent(*pair(), 50)
    option = spread(engine)
    assert (engine.rule, engine.correlation, option.NPV()) == ("house rule", 50, pytest.approx(6.6530651075))
    engine.process1 = Stock(200.0).process
    assert option.NPV() > 90.0


def test_reprs():
    trades = released_api.trades()
    assert repr(trades["fixed rule"].pricingEngine()) == (
        "QuadratureSpreadEngine(process1=<BlackScholesMertonProcess>, process2=<BlackScholesMertonProcess>, "
        "correlation=0.5, rule=GaussLegendre(points=4, bound=4))"
    )
    assert repr(trades["smile"]) == f"<BasketOption: plain call at 4, expiry {(TODAY + 365).ISO()}, SmileSpreadEngine>"
    assert repr(trades["cap"]) == "<DigitalCapFloor: cash call at 0.03 on 1 coupon, DigitalCapFloorEngine>"
    assert repr(qlext.Book(trades.values())) == "<Book: 7 BasketOption, 2 VanillaOption, 1 DigitalCapFloor>"


@pytest.mark.parametrize("case", list(released_api.trades()))
def test_a_record_prices_without_quantlib_and_as_the_instrument_does(case):
    trade = released_api.trades()[case]
    record = pricer_of(trade.pricingEngine()).record(attachment_of(trade).terms, risk=True)
    shipped = pickle.loads(pickle.dumps(record))  # no QuantLib object can be pickled
    assert (shipped.value(), shipped.greeks()["delta"]) == (trade.NPV(), trade.delta())
