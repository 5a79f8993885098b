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
