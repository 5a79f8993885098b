"""A user's program, for type checkers. Each line that ends in `# wrong` must be flagged, and no other."""

import QuantLib as ql

import qlext


class Forward(qlext.PricingEngine):
    def __init__(self, level: float) -> None:
        self.level = level

    def calculate(self, terms: qlext.OptionTerms) -> float:
        return self.level - terms.strike


class Careless(qlext.PricingEngine):
    def calculate(self, terms: qlext.OptionTerms) -> float:
        return terms.strke  # wrong


def spreads(basket: ql.BasketOption, process: ql.BlackScholesProcess) -> None:
    engine = qlext.QuadratureSpreadEngine(process, process, 0.5, rule=qlext.GaussLegendre(16, 4.0))
    option: qlext.AttachedInstrument = qlext.attach(basket, engine)
    risk: float = option.NPV() + option.delta1() + option.crossGamma() + float(option.deltas().sum())
    print(engine.correlation, option.isExpired(), option.exercise(), risk)
    engine.correlation = 0.9
    option.setPricingEngine(qlext.SmileSpreadEngine(process, process, 0.5, on_arbitrage="clip"))
    option.detla1()  # wrong
    option.delta1().upper()  # wrong
    print(engine.corelation)  # wrong
    engine.corelation = 0.9  # wrong
    engine.rule = 16  # wrong
    qlext.SmileSpreadEngine(process, process, 0.5, on_arbitrage="ignore")  # wrong
    qlext.QuadratureSpreadEngine(process, process, 0.5).delta1()  # wrong


def digitals(vanilla: ql.VanillaOption, process: ql.BlackScholesProcess) -> None:
    engine = qlext.SkewDigitalEngine(process, slope="forward", step=0.5)
    option = qlext.attach(vanilla, engine)
    hedge: qlext.Replication = qlext.replicate(option, step=1.0, side="super")
    positions: list[qlext.Position] = list(hedge)
    report: qlext.Report = qlext.cross_validate(option)
    rows: tuple[qlext.Row, ...] = report.rows
    book = qlext.Book([option, vanilla, qlext.attach(vanilla, Forward(1.0))])
    failures: list[qlext.Failure] = book.failures
    print(positions, rows, failures, book.values(on_error="collect").sum(), qlext.as_native(option))
    qlext.SkewDigitalEngine(process, slope="centrl")  # wrong
    engine.slope = "centrl"  # wrong
    qlext.replicate(option, step=1.0, side="above")  # wrong
    book.values(on_error="skip")  # wrong
    print(report.okay)  # wrong


def rates(leg: list[ql.CashFlow], curve: ql.FlatForward, vols: ql.ConstantOptionletVolatility) -> None:
    cap = qlext.DigitalCapFloor(leg, ql.CashOrNothingPayoff(ql.Option.Call, 0.03, 1.0))
    print(qlext.attach(cap, qlext.DigitalCapFloorEngine(curve, vols, timing="linear")).skewSensitivity(), cap.vega())
    qlext.DigitalCapFloorEngine(curve, vols, overnight_variance="decay")  # wrong
    qlext.RangeAccrual(leg, ql.Euribor6M(), 0.01, days="working")  # wrong


def formulas() -> None:
    one: float = qlext.formulas.spread(1, 4.0, 100.0, 96.0, 0.2, 0.1, 0.5)
    print(one, qlext.formulas.spread(1, [0.0, 4.0], 100.0, 96.0, 0.2, 0.1, 0.5)[0])
    qlext.formulas.skew_digital(1, 100.0, 100.0, 0.2, -0.001, payoff="gap")  # wrong
    qlext.models.JumpDiffusion(vol1=0.2, vol2=0.1, correlation=0.5, jump_law="gamma")  # wrong
