"""Fixed quadrature rules, for reproducing published schemes."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from qlext._arguments import count, positive, real, wrong_type
from qlext.formulas._arrays import Array, Numbers

MAX_NODES = 5_000_000
MAX_SCORE = 37.0  # the normal density is 2e-298 here, and underflows soon after


class Nodes(NamedTuple):
    """A rule's nodes for one lognormal asset. A node's probability is ``density * width``."""

    point: Array  # the asset's price
    score: Array  # the standard normal that gives it
    density: Array  # per unit of price
    width: Array  # in price


def normal_pdf(x: Numbers) -> Numbers:
    return np.exp(-0.5 * np.square(x)) / math.sqrt(2.0 * math.pi)


@functools.lru_cache(maxsize=32)
def legendre(points: int) -> tuple[Array, Array]:
    return scipy.special.roots_legendre(points)


@dataclass(frozen=True)
class GaussLegendre:
    """``points`` Gauss-Legendre nodes in the driving standard normal, on [-bound, bound].

    On a spread, that is the first leg's normal. On one asset, the interval is cut at the payoff's
    breakpoints, and each piece that pays gets ``points`` nodes. ``points`` is at most 50,000.
    """

    points: int
    bound: float

    def __post_init__(self) -> None:
        count("points", self.points, 50_000)  # finding the nodes takes time in their square
        real("bound", positive("bound", self.bound), 0.0, MAX_SCORE)

    def _nodes(self, forward: float, std_dev: float, cuts: Sequence[float] = ()) -> Nodes:
        inner_cuts = sorted(z for z in set(cuts) if abs(z) < self.bound)
        edges = np.array([-self.bound, *inner_cuts, self.bound], float)
        unit_nodes, unit_weights = legendre(self.points)
        half_widths = 0.5 * np.diff(edges)[:, None]
        score = (edges[:-1, None] + half_widths * (1.0 + unit_nodes)).ravel()
        weights = (half_widths * unit_weights).ravel()
        point = forward * np.exp(std_dev * (score - 0.5 * std_dev))
        jacobian = point * (std_dev or 1.0)  # d point / d score; it cancels, so a certain asset needs no case
        return Nodes(point=point, score=score, density=normal_pdf(score) / jacobian, width=weights * jacobian)


@dataclass(frozen=True)
class Midpoint:
    """``points`` rectangles of width ``step`` upward from ``lower``, both in the asset's price.

    On a spread, the asset is the long leg, times its weight. ``points`` is at most 5,000,000.
    """

    lower: float
    step: float
    points: int

    def __post_init__(self) -> None:
        real("lower", self.lower, 0.0)
        positive("step", self.step)
        count("points", self.points, MAX_NODES)

    def _nodes(self, forward: float, std_dev: float, cuts: Sequence[float] = ()) -> Nodes:
        point = self.lower + self.step * (np.arange(self.points) + 0.5)
        score = np.log(point / forward) / std_dev + 0.5 * std_dev
        density = normal_pdf(score) / (point * std_dev)
        return Nodes(point=point, score=score, density=density, width=np.full(self.points, float(self.step)))


Rule = GaussLegendre | Midpoint


def nodes_of(rule: Rule, forward: float, std_dev: float, cuts: Sequence[float] = ()) -> Nodes:
    return rule._nodes(forward, std_dev, cuts)


def check_rule(rule: Rule | None) -> Rule | None:
    if rule is not None and not isinstance(rule, Rule):
        raise wrong_type("rule", rule, "a qlext.GaussLegendre, a qlext.Midpoint, or None for the adaptive rule")
    return rule
