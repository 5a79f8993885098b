"""A ``ql.Observer`` whose callback runs no Python bytecode, and which is never destroyed during its own call.

A signal, a switch of thread or a garbage collection can cut into a Python callback at any point, and QuantLib calls
one with another observer's error still set. So a callback here is ``next`` on an endless iterator, built from parts
that Python implements in C. Such an iterator is called `Steps`, and this module has the few ways to make one.
"""

import collections
import ctypes
import functools
import itertools
import operator
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import QuantLib as ql

from qlext._bridge import wheel

Steps = Iterator[Any]
NOTHING: Steps = itertools.repeat(None)

_register = wheel.method(ql.Observer, "registerWith")


def calling(function: Callable[..., object], *arguments: object) -> Steps:
    """Each step calls ``function(*arguments)``, of which there is at least one."""
    return map(function, *map(itertools.repeat, arguments))


def in_turn(first: Steps, second: Steps) -> Steps:
    """Each step takes one of ``first``, and holds on to what that gave while it takes one of ``second``."""
    return map(operator.is_, first, second)


def whichever(choices: Steps) -> Steps:
    """Each step asks ``choices`` for some other `Steps`, and takes one of those."""
    return map(next, choices)


# An earlier observer's error would fail every call after it. QuantLib has noted that failure, and raises for it.
_CLEAR_ERROR: Steps = iter(ctypes.PYFUNCTYPE(None)(("PyErr_Clear", ctypes.pythonapi)), "never returned")


class _Held(NamedTuple):
    observer: ql.Observer
    release: Steps
    owner: "weakref.ref[Relay]"  # its callback takes a step of `release`


# Destroying an observer during its own call crashes the process, and its owner may be dropped at any time. So the
# observers are held here. Those that were in a call when their owner went are postponed, and tried again later.
_held: dict[int, _Held] = {}
_postponed: collections.deque[int] = collections.deque()
_keys = itertools.count()


def _release_postponed() -> None:
    for _ in range(len(_postponed)):
        try:
            held = _held[_postponed.popleft()]
        except IndexError:  # another thread got there first
            return
        release = held.release
        del held  # so that the step itself destroys the observer, with no pause after its check
        next(release)


def _with_reference_counts(steps: Steps) -> tuple[Steps, Iterator[int]]:
    """The same steps, and the count of references to a token, which is higher by one during each of them."""
    token = object()
    return in_turn(itertools.repeat(token), steps), map(sys.getrefcount, itertools.repeat(token))


class Relay:
    """Takes one of ``steps`` each time that any of ``observables`` notifies, for as long as it lives."""

    def __init__(self, steps: Steps, observables: Iterable[ql.Observable]) -> None:
        if _postponed:
            _release_postponed()
        steps, self._references = _with_reference_counts(in_turn(_CLEAR_ERROR, steps))
        self._when_idle = next(self._references)
        self.call = functools.partial(next, steps)
        observer = ql.Observer(self.call)

        # One step checks that the observer is idle and destroys it, so no other thread can call it in between.
        key = next(_keys)
        destroy, postpone = map(bool, calling(_held.pop, key)), calling(_postponed.append, key)
        release = whichever(map({self._when_idle: destroy}.get, self._references, itertools.repeat(postpone)))
        _held[key] = _Held(observer, release, weakref.ref(self, functools.partial(next, release)))

        # Only once it is held. If a signal came in between, this frame alone would own an observer that can be called,
        # and clearing that signal's error would destroy it during its own call.
        for observable in observables:
            _register(wheel.unwrap(observer), wheel.unwrap(observable))

    def is_in_call(self) -> bool:
        return next(self._references) > self._when_idle
