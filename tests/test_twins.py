"""An instrument against its native twin: in a tidy script, and in a live service."""

import os
import subprocess
import sys

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test
from support import ROOT
from twins import KINDS, Twins


@pytest.mark.parametrize("kind", KINDS)
def test_an_instrument_and_its_native_twin_agree(kind):
    run_state_machine_as_test(lambda: Twins(kind), settings=settings(max_examples=150, stateful_step_count=40))


def test_they_agree_among_hostile_observers_signals_and_threads():
    """In a process of its own, where freed memory is overwritten, so that a crash is a failure."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MALLOC_PERTURB_": "165"}
    command = [sys.executable, "-X", "faulthandler", ROOT / "tests/twins.py", "--sequences", "30"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


INTERRUPTED = """
import contextlib, QuantLib as ql
from qlext._bridge import observe, relay

def register_then_interrupt(*arguments, register=relay._register):
    register(*arguments)
    raise KeyboardInterrupt

def follow():
    if quotes:
        observe.Source(quotes.pop())

relay._register, observers = register_then_interrupt, [ql.Observer(follow) for _ in range(200)]
for observer in observers:
    quote = ql.SimpleQuote(0.0)
    quotes = [quote]
    observer.registerWith(quote)
    with contextlib.suppress(RuntimeError):
        quote.setValue(1.0)
    assert not quotes
"""


def test_a_signal_just_after_an_observer_starts_to_follow_the_quote_that_called_it():
    """The same notification may call the new relay, which clears that error, and so frees the frames that built it."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MALLOC_PERTURB_": "165"}
    result = subprocess.run([sys.executable, "-c", INTERRUPTED], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
