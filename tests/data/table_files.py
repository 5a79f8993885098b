"""The command line that the generators share: compare a table with its recomputed prices, or rewrite it."""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path

Row = dict[str, str]
Prices = dict[str, float]


def read_rows(table: Path) -> list[Row]:
    with table.open(newline="") as file:
        return list(csv.DictReader(file))


def compare_or_rewrite(
    table: Path, recompute: Callable[[Row], Prices], allowed: Callable[[Row, Prices], Prices], formats: dict[str, str]
) -> None:
    """``allowed`` gives the difference that each compared column may show. The exit status is 1 if one is exceeded."""
    parser = argparse.ArgumentParser(description=f"Recompute {table.name}, and compare it with the file.")
    parser.add_argument("--rewrite", action="store_true", help="write the recomputed prices to the file instead")
    rewrite = parser.parse_args().rewrite
    rows = read_rows(table)
    recomputed = [recompute(row) for row in rows]

    if rewrite:
        for row, prices in zip(rows, recomputed, strict=True):
            row.update({column: format(price, formats[column]) for column, price in prices.items()})
        with table.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        return

    shares: dict[str, list[float]] = {}
    disagreements = []
    for line, (row, prices) in enumerate(zip(rows, recomputed, strict=True), start=2):
        for column, limit in allowed(row, prices).items():
            share = abs(prices[column] - float(row[column])) / limit
            shares.setdefault(column, []).append(share)
            if not share <= 1.0:
                disagreements.append(f"line {line}: {column} is {row[column]}, and recomputes as {prices[column]!r}")
    for column, found in shares.items():
        largest = max(abs(prices[column] - float(row[column])) for row, prices in zip(rows, recomputed, strict=True))
        print(f"{column}: differs by at most {largest:.2g}, and by at most {max(found):.2f} of what is allowed")
    if disagreements:
        raise SystemExit("\n".join(disagreements))
