"""Guards for the state that other libraries keep for a whole process, so that threads and forks are safe."""

from __future__ import annotations

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_HIGHS_BUILDS = ("highspy._core", "scipy.optimize._highspy._core")  # each has worker threads of its own

# Pyomo captures a solver's output by swapping the process's streams, and two captures at once deadlock.
ONE_PYOMO_SOLVE = threading.RLock()
# Warning filters and plot styles are set and restored for the whole process, so threads would undo each other.
ONE_SETTER = threading.RLock()


@contextmanager
def own_warning_filters() -> Iterator[None]:
    """`warnings.catch_warnings` for one thread at a time."""
    with ONE_SETTER, warnings.catch_warnings():
        yield


def stop_highs_workers() -> None:
    """End the threads that HiGHS keeps for this thread. Its next run starts new ones.

    Their number cannot change while they live, and a forked process would wait for them for ever.
    """
    for name in _HIGHS_BUILDS:
        if stop := getattr(getattr(sys.modules.get(name), "_Highs", None), "resetGlobalScheduler", None):
            stop(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=stop_highs_workers)
    for _lock in (ONE_SETTER, ONE_PYOMO_SOLVE):  # a fork waits for them, or the child would find them held
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
