"""Independent pieces of array work on several cores. NumPy lets other threads run while it computes."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 2  # more would mostly wait for the interpreter's lock, and each holds a piece in memory
_FEWEST_CELLS = 40_000  # on smaller arrays, NumPy is done before another thread can start
_NAME = "dcopt worker"


def _threads() -> int:
    if threading.current_thread().name.startswith(_NAME):  # the cores are taken already
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_threads(
    function: Callable[[Piece], Outcome], pieces: Sequence[Piece], cells: int
) -> Generator[Outcome, None, None]:
    """As `map`, but the next few pieces are worked on meanwhile. The threads end with the iterator.

    The arrays of one piece have about so many `cells`.

    >>> list(in_threads(abs, [-1, 2, -3], cells=1))
    [1, 2, 3]
    """
    threads = min(_threads(), len(pieces))
    if threads <= 1 or cells < _FEWEST_CELLS:
        yield from map(function, pieces)
        return
    pool = ThreadPoolExecutor(threads, _NAME)
    begun: deque[Future[Outcome]] = deque()
    try:
        for piece in pieces:
            begun.append(pool.submit(function, piece))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
