"""Describes the public surface of whichever qlext is imported. Run it to print that as JSON."""

import dataclasses
import inspect
import json

import QuantLib as ql
from support import CALL, DAYS, TODAY, flat_curve, move_to, pair, payoff, spread, vanilla

import qlext


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Its own public methods, properties and fields, without QuantLib's or Python's."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("qlext")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(value) if inspect.isfunction(value) else None for name, value in found.items()}


def trades():
    one, two = (leg.process for leg in pair())
    model, rule = qlext.models.Lognormal(vol1=0.2, vol2=0.1, correlation=0.5), qlext.GaussLegendre(4, 4)
    curve, dates = flat_curve(0.03), ql.Schedule([TODAY + 365, TODAY + 548])
    cap = qlext.DigitalCapFloor(ql.IborLeg([1.0], dates, ql.Euribor6M(curve)), payoff("cash", CALL, 0.03))
    vols = ql.ConstantOptionletVolatility(0, ql.TARGET(), ql.Following, 0.3, DAYS)
    return {
        "exact": spread(qlext.QuadratureSpreadEngine(one, two, 0.5), "gap"),
        "fixed rule": spread(qlext.QuadratureSpreadEngine(one, two, 0.5, rule=rule), "cash"),
        "closed form": spread(qlext.BjerksundStenslandSpreadEngine(one, two, 0.5)),
        "bound": spread(qlext.CaldanaFusaiSpreadEngine(one, two, 0.5)),
        "bound under a model": spread(qlext.CaldanaFusaiSpreadEngine(one, two, model=model)),
        "Fourier": spread(qlext.FourierSpreadEngine(one, two, model=model)),
        "smile": spread(qlext.SmileSpreadEngine(one, two, 0.5)),
        "one asset": vanilla(qlext.QuadratureEuropeanEngine(one, rule=rule)),
        "skew digital": vanilla(qlext.SkewDigitalEngine(one), "cash"),
        "cap": qlext.attach(cap, qlext.DigitalCapFloorEngine(curve, vols)),
    }


def results(trade):
    """Every number that the trade gives, by name, and the names of its other results."""
    found = {}
    for name in members(type(trade)).keys() - {"freeze", "unfreeze", "recalculate", "deepUpdate", "setPricingEngine"}:
        try:
            value = getattr(trade, name)()
        except RuntimeError:
            continue
        found[name] = value if type(value) is float and name != "errorEstimate" else None
    for key, value in trade.additionalResults().items():
        rows = {f"{key}.{column}": None for column in value[0]} if isinstance(value, list) else {}
        found |= {f"additional.{key}": None, **rows}
    return found


def surface():
    found = {}
    for module in (qlext, qlext.formulas, qlext.models):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            has_signature = callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
            found[key] = (
                {"()": parameters(value.__init__ if inspect.isclass(value) else value)} if has_signature else {}
            )
            found[key] |= members(value) if inspect.isclass(value) else {}
    priced = trades()
    book = qlext.Book([priced["exact"], vanilla()])
    report, hedge = qlext.cross_validate(priced["cap"]), qlext.replicate(priced["cap"], step=1e-4)
    found["risk"] = dict.fromkeys(book.risk(on_error="collect"))
    returned = report, report.rows[0], hedge, hedge.positions[0], book.failures[0]
    found |= {type(value).__name__: members(type(value)) for value in returned}
    return found | {name: results(trade) for name, trade in priced.items()}


if __name__ == "__main__":
    move_to(TODAY)
    lines = (f"{json.dumps(key)}: {json.dumps(value, sort_keys=True)}" for key, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
