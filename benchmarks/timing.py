"""Times calls, and keeps each beside its peer's for the table."""

import contextlib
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


@contextlib.contextmanager
def moving(quotes):
    """Gives a function that makes the quotes tick before it calls its argument. They are put back afterwards."""
    levels = [(quote, quote.value()) for quote in quotes]
    factors = itertools.cycle([1.0001, 1.0])

    def after_a_tick(ask):
        factor = next(factors)
        for quote, level in levels:
            quote.setValue(level * factor)
        ask()

    yield after_a_tick
    for quote, level in levels:
        quote.setValue(level)


def after_moving(quotes, ask, rounds=5):
    """Seconds for the quotes' ``setValue`` and then ``ask()``."""
    with moving(quotes) as after_a_tick:
        return seconds(lambda: after_a_tick(ask), rounds=rounds)


def in_turns(quotes, ask, ask_peer, turns=7):
    """`after_moving` for both, from the turn with the median ratio. That suits calls that outlast a quiet spell."""
    with moving(quotes) as after_a_tick:

        def timed(call, repeats):
            start = time.perf_counter()
            for _ in range(repeats):
                after_a_tick(call)
            return (time.perf_counter() - start) / repeats

        timed(ask, 1), timed(ask_peer, 1)
        repeats = [max(int(0.03 / timed(call, 1)), 1) for call in (ask, ask_peer)]
        pairs = [(timed(ask, repeats[0]), timed(ask_peer, repeats[1])) for _ in range(turns)]
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[turns // 2]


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
