"""Whole smiles on grids of strikes, on which digitals are made monotone. Callers silence numpy."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._convexity import Flooring, UnitValues, adjusted_digital
from qlext.formulas._monotone import concave_kinks, monotone_chances
from qlext.formulas._rate_smiles import WingedSmiles


@dataclasses.dataclass(slots=True, eq=False)
class SmileGrid:
    """One fixing's. Trades share it, and so work out its `Cells` in today's market once."""

    strikes: Array  # within the quotes
    vols: Array
    unmoved: "Cells | None" = None


class Cells(NamedTuple):
    """Between neighbouring strikes of a grid, or with a row for each of several grids."""

    chances: Array  # the mean chance of ending above a strike there, under the rate's own measure
    per_adjustment: Array  # what that gains under the payment date's
    kinks: Array


class GridDigitals(NamedTuple):
    strikes: Array
    chances: Array  # of ending above them
    rows: Array  # their grids


def _cells(grids: Sequence[SmileGrid], smiles: WingedSmiles) -> Cells:
    strikes, vols = np.array([grid.strikes for grid in grids]) + smiles.slide, np.array([grid.vols for grid in grids])
    calls = smiles.option(1.0, strikes.T, vols.T).plain.T
    own = UnitValues(_middles(calls), digital=((calls[:, :-1] - calls[:, 1:]) / np.diff(strikes)).clip(0.0, 1.0))
    with_unit_adjustment = adjusted_digital(own, 1.0, _middles(strikes), smiles.forward[:, None], 1.0)
    return Cells(own.digital, with_unit_adjustment - own.digital, concave_kinks(strikes, vols))


def _middles(table: Array) -> Array:
    return 0.5 * (table[:, 1:] + table[:, :-1])


def _unmoved_cells(grids: Sequence[SmileGrid], smiles: WingedSmiles) -> Cells:
    if new := [row for row, grid in enumerate(grids) if grid.unmoved is None]:
        found = _cells([grids[row] for row in new], smiles.of(np.array(new)))
        for row, own in zip(new, map(Cells, *found), strict=True):
            grids[row].unmoved = own
    return Cells(*map(np.array, zip(*(grid.unmoved or () for grid in grids), strict=True)))


def monotone_on_grids(
    grids: Sequence[SmileGrid],
    smiles: WingedSmiles,
    adjustment: Array,
    beyond: Array,
    digitals: GridDigitals,
    is_unmoved: bool,
) -> Array:
    """The ``digitals``' chances, made monotone. The arguments before them have an entry for each grid.

    ``beyond`` is as for `Flooring`. ``is_unmoved`` says that the forwards and the vols are those that were read.
    """
    cells = _unmoved_cells(grids, smiles) if is_unmoved else _cells(grids, smiles)
    strikes = np.array([grid.strikes for grid in grids]) + smiles.slide
    flooring = Flooring(1.0, smiles.forward[:, None], adjustment[:, None], beyond[:, None])
    in_cells = flooring.digital(_middles(strikes), cells.chances + adjustment[:, None] * cells.per_adjustment)
    return monotone_chances(*digitals, strikes, cells.kinks, in_cells)


class SmileGrids(NamedTuple):
    """Each may serve several options."""

    each: Sequence[SmileGrid]
    owners: Array  # the first option on each
    options: Array  # all that have one
    rows: Array  # theirs, among the grids
