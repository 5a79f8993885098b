"""What a route to a price is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import QuantLib as ql

Relation: TypeAlias = Literal["equal", "floor", "ceiling"]

CLIPPED = "the price was clipped, and a spread isn't"
SMILE_IGNORED = "the smile was ignored"


class MissingRouteError(Exception):
    """The installed QuantLib lacks the engine."""


@dataclass(frozen=True)
class Route:
    """One independent way to the price."""

    name: str
    price: Callable[[], tuple[float, float]] | None  # the value and its tolerance; None if it doesn't apply
    doubt: str = ""  # why it can't decide for this trade, if it can't
    relation: Relation = "equal"  # a floor or a ceiling only bounds the price being checked
    is_own: bool = False  # qlext's own work, though it shares no formula with the engine
    confirms: bool = True  # False where agreement is needed, but isn't enough
    shares: str = ""  # any input that it takes from the engine, and so can't check
    ignores_smile: bool = False  # as the engine does, on a surface that has one


def first_doubt(*doubts: tuple[bool, str]) -> str:
    return next((reason for holds, reason in doubts if holds), "")


def is_installed(name: str) -> bool:
    return hasattr(ql, name)


def engine_class(name: str) -> type:
    if not is_installed(name):
        raise MissingRouteError(f"ql.{name}")
    return getattr(ql, name)
