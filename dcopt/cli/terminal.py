"""The standard streams, progress on a terminal, and a Ctrl-C that works even inside a solver."""

from __future__ import annotations

import io
import logging
import os
import shutil
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dcopt.common.clock import Stopwatch
from dcopt.common.display import printable
from dcopt.errors import InputError

INTERRUPTED = 130
_QUIET_SECONDS, _REFRESH_SECONDS, _GRACE_SECONDS = 1.0, 0.2, 1.0


def prepare_streams() -> None:
    """A terminal gets what it can show. A file or a pipe gets UTF-8, so that names survive."""
    if sys.stderr is None:  # closed by the caller
        _discard(2)
        sys.stderr = os.fdopen(2, "w", closefd=False)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.closed:
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _discard(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def show(text: str) -> None:
    """Write to standard output. A reader that has had enough, as under `| head`, is no error."""
    if not text:
        return
    if sys.stdout is None or sys.stdout.closed:
        raise InputError("standard output is closed, so the result cannot be shown.")
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError):
            _discard(sys.stdout.fileno())  # or Python would try again on the way out, and complain
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output cannot be written: {error.strerror}.") from None


class _Progress(logging.Handler):
    """Keeps the latest step on one line that overwrites itself. Warnings get lines of their own."""

    def __init__(self) -> None:
        super().__init__()
        self._watch, self._step, self._shown = Stopwatch(), "working", False
        self._stream, self.done = sys.stderr, threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self._step = record.getMessage()
        else:
            self.clear()
            print(printable(record.getMessage()), file=self._stream)

    def keep_showing(self) -> None:
        while not self.done.wait(_REFRESH_SECONDS):
            if (seconds := self._watch.seconds) > _QUIET_SECONDS:
                line = printable(f"{self._step} ({seconds:.0f} s)")[: shutil.get_terminal_size().columns - 1]
                print(f"\r{line}\x1b[K", end="", file=self._stream, flush=True)
                self._shown = True

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=self._stream, flush=True)


@contextmanager
def show_progress() -> Iterator[None]:
    log, handler = logging.getLogger("dcopt"), _Progress()
    level, ticker = log.level, threading.Thread(target=handler.keep_showing, daemon=True)
    log.addHandler(handler)
    if live := sys.stderr.isatty():
        log.setLevel(logging.INFO)
        ticker.start()
    try:
        yield
    finally:
        handler.done.set()
        if live:
            ticker.join()
        handler.clear()
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Python acts on Ctrl-C only between its own steps, so a watcher ends a solver that does not return."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listen, wake = socket.socketpair()
    wake.setblocking(False)
    asked, done = threading.Event(), threading.Event()
    errors = os.dup(2)  # Pyomo redirects the original while a solver runs

    def watch() -> None:
        while signals := listen.recv(16):
            if signal.SIGINT in signals:
                asked.set()
                if not done.wait(_GRACE_SECONDS):
                    os.write(errors, b"\ndcopt: interrupted\n")
                    os._exit(INTERRUPTED)

    before, watcher = signal.set_wakeup_fd(wake.fileno()), threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(before)
        wake.close()
        watcher.join()
        listen.close()
        os.close(errors)
        if asked.is_set():  # even if a solver swallowed it
            raise KeyboardInterrupt
