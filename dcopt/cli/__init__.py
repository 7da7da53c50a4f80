"""The command line. Each command imports what only it needs when it runs, so that all start quickly."""

from __future__ import annotations

import atexit
import gc
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dcopt` with these arguments, and return its exit code."""
    with _interrupts_held() as interrupts, _never_collected() if argv is None else nullcontext():
        from dcopt.cli import program, terminal
    if interrupts:
        print("dcopt: interrupted", file=sys.stderr)
        return terminal.INTERRUPTED
    return program.main(argv)


@contextmanager
def _never_collected() -> Iterator[None]:
    """For a process of dcopt's own. Modules are never garbage, and searching them for it is a sixth of a short run."""
    atexit.register(gc.freeze)  # for those that load later, which Python would search on its way out
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _interrupts_held() -> Iterator[list[int]]:
    """Note Ctrl-C for later. Inside an import, a library may swallow it, or report it as a broken install."""
    interrupts: list[int] = []
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    held = usual and threading.current_thread() is threading.main_thread()
    if held:
        signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield interrupts
    finally:
        if held:
            signal.signal(signal.SIGINT, signal.default_int_handler)
