"""Writing files whole or not at all, so that a failure leaves the old ones as they were."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dcopt.errors import InputError
from dcopt.reading.options import as_path


def check_target(path: Path, suffixes: Sequence[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot or must not be written, before any work is done for it."""
    with _writing(path):
        if as_path(path).exists() and any(path.samefile(each) for each in inputs):
            raise InputError(f"{path} is one of the inputs, and will not be overwritten. Choose another name.")
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
        _target(path)


def write_file(path: Path, content: bytes) -> None:
    """Replace the file in one step."""
    write_files({path: content})


def write_files(files: Mapping[Path, bytes]) -> None:
    """Replace all of these files or none. Each is first written in full under another name."""
    with ExitStack() as tidying:
        drafts = {}
        for path, content in files.items():
            with _writing(path):
                drafts[path] = _draft(_target(path), content, tidying)
        with ExitStack() as undoing:
            for at, (path, draft) in enumerate(drafts.items(), 1):
                with _writing(path):
                    target = _target(path)
                    is_last = at == len(drafts)  # else a later one may fail, as when a spreadsheet has it open
                    old = None if is_last or not target.exists() else _copy_of(target, tidying)
                    draft.replace(target)
                    if not is_last:
                        undoing.callback(_restore, target, old)
            undoing.pop_all()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None


def _target(path: Path) -> Path:
    """The file at the end of any links, if it is an ordinary one or is yet to be made."""
    if not as_path(path).parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it first.")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device or a pipe'}. Name a file.")
    return path.resolve()


def _scratch(target: Path, tidying: ExitStack) -> Path:
    """A new name beside the target. Whatever has it at the end is removed."""
    scratch = target.with_name(f".dcopt-{os.urandom(16).hex()}.tmp")
    tidying.callback(_restore, scratch, None)
    return scratch


def _draft(target: Path, content: bytes, tidying: ExitStack) -> Path:
    draft = _scratch(target, tidying)
    with draft.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    return draft


def _copy_of(target: Path, tidying: ExitStack) -> Path:
    return Path(shutil.copy2(target, _scratch(target, tidying)))


def _restore(path: Path, old: Path | None) -> None:
    """Put the old file back, or leave none if there was none."""
    with suppress(OSError):
        if old is None:
            path.unlink()
        else:
            old.replace(path)
