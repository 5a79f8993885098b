"""The routes of a cross-validation, their verdicts, and how they are shown."""

import dataclasses
import html
import math
import time
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from qlext._validation.routes import SMILE_IGNORED, MissingRouteError, Route

Status: TypeAlias = Literal["pass", "fail", "info", "refused", "nan", "missing", "n/a"]
Verdict: TypeAlias = Literal["pass", "fail", "unchecked"]

_RELATION_NOTES = {"equal": "", "floor": "a lower bound on the price", "ceiling": "an upper bound on the price"}
_HEADINGS = ("route", "value", "difference", "tolerance", "ms", "status", "note")


@dataclass(frozen=True)
class Row:
    """One route's result. Amounts are present values, and are ``None`` where the route gave no price.

    Attributes:
        difference: The route's value less the price being checked.
        status: ``"pass"`` or ``"fail"`` on a route that ``decides``. Otherwise ``"info"`` (it priced, but
            can't be trusted here), ``"refused"``, ``"nan"``, ``"missing"`` or ``"n/a"``; ``note`` says why.
    """

    route: str
    value: float | None
    difference: float | None
    tolerance: float | None
    seconds: float
    status: Status
    decides: bool
    note: str


def _note(route: Route) -> str:
    remarks = [route.doubt or _RELATION_NOTES[route.relation]]
    if route.is_own:
        remarks.append("qlext's own, by other formulas")
    if route.shares:
        remarks.append(f"shares {route.shares}")
    if route.ignores_smile:
        remarks.append(SMILE_IGNORED)
    return "; ".join(filter(None, remarks))


def _run(route: Route, price: float) -> Row:
    start = time.perf_counter()

    def without_value(status: Status, note: str) -> Row:
        note = f"{note}; {SMILE_IGNORED}" if route.ignores_smile else note
        return Row(route.name, None, None, None, time.perf_counter() - start, status, False, note)

    if route.price is None:
        return without_value("n/a", route.doubt)
    try:
        value, tolerance = map(float, route.price())
    except MissingRouteError as error:
        return without_value("missing", f"{error} is not in the installed QuantLib")
    except (RuntimeError, ValueError, IndexError) as error:
        return without_value("refused", " ".join(str(error).split()))
    if not math.isfinite(value + tolerance):
        return without_value("nan", f"it gave {value}")
    difference = value - price
    miss = {"equal": abs(difference), "floor": difference, "ceiling": -difference}[route.relation]
    status: Status = "info" if route.doubt else "pass" if miss <= tolerance else "fail"
    seconds = time.perf_counter() - start
    return Row(route.name, value, difference, tolerance, seconds, status, decides=not route.doubt, note=_note(route))


@dataclass(frozen=True, repr=False)
class Report:
    """What `cross_validate` returns. It prints as a table, and renders as one in a notebook.

    Attributes:
        engine: The name of the engine being checked.
        value: Its present value.
        rows: A `Row` for each route.
        verdict: ``"pass"``, ``"fail"``, or ``"unchecked"`` where trusted routes don't hold the price from both sides.
        detectable_error: A price further than this from ``value``, up or down, would have failed. It is a present
            value, and ``None`` if no error on one side could have been caught.
    """

    engine: str
    value: float
    rows: tuple[Row, ...]
    verdict: Verdict
    detectable_error: float | None = None

    @property
    def ok(self) -> bool:
        """True only if trusted routes hold the price from above and from below, and none contradicts it."""
        return self.verdict == "pass"

    def __bool__(self) -> bool:
        return self.ok

    def records(self) -> list[dict[str, Any]]:
        """The rows as plain dicts, for JSON or ``pandas.DataFrame``."""
        return [dataclasses.asdict(row) for row in self.rows]

    def _summary(self) -> str:
        meaning = {
            "pass": f"ok, every trusted route agrees; an error above {self.detectable_error or 0.0:.2g} would fail",
            "fail": "FAILED, a trusted route disagrees",
            "unchecked": "NOT CHECKED, no route that can be trusted here holds this price from both sides",
        }
        summary = f"{self.engine} gives {self.value:.10g}: {meaning[self.verdict]}"
        if any(SMILE_IGNORED in row.note for row in self.rows):
            summary += f". Note that {SMILE_IGNORED}, by the engine and the routes: each vol is read at the forward"
        return summary

    def _cells(self) -> list[tuple[str, ...]]:
        def shown(number: float | None, form: str) -> str:
            return "-" if number is None else format(number, form)

        return [
            (
                r.route,
                shown(r.value, ".10g"),
                shown(r.difference, "+.1e"),
                shown(r.tolerance, ".1e"),
                f"{1e3 * r.seconds:.1f}",
                r.status,
                r.note,
            )
            for r in self.rows
        ]

    def __repr__(self) -> str:
        table = [_HEADINGS, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join(
                format(cell, f"{align}{width}") for cell, align, width in zip(row, "<>>>><<", widths, strict=True)
            )
            for row in table
        )
        return "\n".join([self._summary(), *(line.rstrip() for line in lines)])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", cells) for cells in self._cells())
        return f"<table><caption>{html.escape(self._summary())}</caption>{line('th', _HEADINGS)}{body}</table>"


def judge(engine: str, price: float, routes: list[Route]) -> Report:
    rows = tuple(_run(route, price) for route in routes)
    trusted = [
        (route.relation, row.difference, row.tolerance)
        for route, row in zip(routes, rows, strict=True)
        if route.confirms and row.decides and row.difference is not None and row.tolerance is not None
    ]
    above = min((gap + tolerance for relation, gap, tolerance in trusted if relation != "floor"), default=math.inf)
    below = min((tolerance - gap for relation, gap, tolerance in trusted if relation != "ceiling"), default=math.inf)
    detectable = max(above, below) if max(above, below) < math.inf else None
    if any(row.status == "fail" for row in rows):
        return Report(engine, price, rows, "fail", detectable)
    return Report(engine, price, rows, "unchecked" if detectable is None else "pass", detectable)
