"""Times calls, and keeps each beside its peer's for the table."""

import importlib.util
import itertools
import math
import os
import time

import numpy as np
import QuantLib as ql

COMPILED = importlib.util.find_spec("numba") is not None and os.environ.get("QLEXT_NUMBA") != "0"


def seconds(call, budget=0.06, rounds=5):
    """The best of several rounds, per call."""
    call()
    start = time.perf_counter()
    call()
    calls = max(int(budget / (time.perf_counter() - start)), 1)
    best = float("inf")
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(calls):
            call()
        best = min(best, (time.perf_counter() - start) / calls)
    return best


def after_moving(quotes, ask, rounds=5):
    """Seconds for the quotes' ``setValue`` and then ``ask()``."""
    levels = [(quote, quote.value()) for quote in quotes]
    factors = itertools.cycle([1.0001, 1.0])

    def call():
        factor = next(factors)
        for quote, level in levels:
            quote.setValue(level * factor)
        ask()

    found = seconds(call, rounds=rounds)
    for quote, level in levels:
        quote.setValue(level)
    return found


BEST = {}  # our time and the peer's, by their names


def keep(name, ours, peer_name, peer):
    BEST[name, peer_name] = np.minimum(BEST.get((name, peer_name), np.inf), (ours, peer))


def two_digits(number):
    rounded = float(f"{number:.2g}")
    return f"{rounded:,.{max(1 - math.floor(math.log10(rounded)), 0)}f}"


def show():
    print(f"\n{'With' if COMPILED else 'Without'} numba; QuantLib {ql.__version__}, {os.cpu_count()} cores\n")
    print("| What | µs | Peer | Ratio |\n|---|---|---|---|")
    for (name, peer_name), (ours, peer) in BEST.items():
        ratio = f"{two_digits(peer / ours)}x faster" if ours <= peer else f"{two_digits(ours / peer)}x as long"
        print(f"| {name} | {two_digits(ours * 1e6)} | {peer_name} | {ratio} |", flush=True)
