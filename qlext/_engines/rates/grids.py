"""Whole smiles on grids of strikes, on which digitals are made monotone. Callers silence numpy."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._monotone import concave_kinks
from qlext.formulas._rate_smiles import WingedSmiles


@dataclasses.dataclass(slots=True, eq=False)
class SmileGrid:
    """One fixing's. Trades share it, and so work out its calls in today's market once."""

    strikes: Array  # within the quotes
    vols: Array
    kinks: Array | None = None  # by cell
    calls: Array | None = None


class GridTables(NamedTuple):
    """A row for each grid."""

    strikes: Array
    calls: Array
    kinks: Array


def _calls(grids: Sequence[SmileGrid], smiles: WingedSmiles) -> Array:
    strikes, vols = np.array([grid.strikes for grid in grids]), np.array([grid.vols for grid in grids])
    return smiles._replace(wings=()).option(1.0, strikes.T + smiles.slide, vols.T).plain.T


def tables(grids: Sequence[SmileGrid], smiles: WingedSmiles, is_unmoved: bool) -> GridTables:
    """``smiles`` has an entry for each grid."""
    strikes = np.array([grid.strikes for grid in grids])
    if new := [row for row, grid in enumerate(grids) if grid.kinks is None]:
        for row, kinks in zip(
            new, concave_kinks(strikes[new], np.array([grids[row].vols for row in new])), strict=True
        ):
            grids[row].kinks = kinks
    kinks = np.array([grid.kinks for grid in grids])
    if not is_unmoved:
        return GridTables(strikes + smiles.slide, _calls(grids, smiles), kinks)
    if new := [row for row, grid in enumerate(grids) if grid.calls is None]:
        for row, calls in zip(new, _calls([grids[row] for row in new], smiles.of(np.array(new))), strict=True):
            grids[row].calls = calls
    return GridTables(strikes, np.array([grid.calls for grid in grids]), kinks)


class SmileGrids(NamedTuple):
    """Each may serve several options."""

    each: Sequence[SmileGrid]
    owners: Array  # the first option on each
    options: Array  # all that have one
    rows: Array  # theirs, among the grids
