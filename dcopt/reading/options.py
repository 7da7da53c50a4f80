"""How input files are to be read, and their bytes as text."""

from __future__ import annotations

import os
import reprlib
import stat
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dcopt.common.headers import look_alikes
from dcopt.errors import InputError, choose, hint, keyword
from dcopt.reading import limits
from dcopt.reading.encodings import decoded

PathLike = str | os.PathLike[str]

_BLOCK = 2**20  # bytes read from a pipe at a time
DECIMALS = {"point": ".", "comma": ","}
DATE_ORDERS = ("day-first", "month-first", "year-first")


@dataclass
class Reading:
    """The options that settle what a file leaves open, and a record of what was read with them."""

    columns: Mapping[str, str | Sequence[str]] | None = None  # from dcopt's name to the file's header, or several
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    paths: list[Path] = field(default_factory=list)
    headers: dict[str, str] = field(default_factory=dict)  # of all tables so far, by keyword
    used: set[str] = field(default_factory=set)  # the names of the columns that served
    doubts: list[str] = field(default_factory=list)  # warnings that no model has taken yet

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in DECIMALS.values():
            self.decimal = DECIMALS[choose("decimal", self.decimal, DECIMALS)]
        if self.dates is not None:
            self.dates = choose("dates", self.dates, DATE_ORDERS)
        if not isinstance(self.columns, Mapping | None):
            raise InputError(f'columns must be a mapping such as {{"sales": "Units"}}, not {self.columns!r}.')
        self.given = {
            keyword(name): "+".join(map(str, header)) if isinstance(header, list | tuple) else str(header)
            for name, header in (self.columns or {}).items()
        }
        self.renames = {keyword(header): name for name, header in self.given.items()}
        if len(self.renames) < len(self.given):
            raise InputError("--columns gives one header two names. Each header can serve once.")

    def rename(self, headers: Iterable[str]) -> list[str]:
        """dcopt's names for a table's headers. A column whose name `columns` gives to another steps aside."""
        headers = list(headers)
        names = list(map(keyword, headers))
        self.headers.update(zip(names, headers, strict=True))
        taken = {self.renames[name] for name in names if name in self.renames}
        return [self.renames.get(name, f"{name}_in_file" if name in taken else name) for name in names]

    def names_in(self, row: Iterable[object]) -> set[str]:
        """The columns that a table would have, if this row were its header."""
        names = {keyword(cell) for cell in row if isinstance(cell, str)}
        return {self.renames.get(name, name) for name in names} | set(self.composites(names))

    def composites(self, headers: Collection[str]) -> dict[str, list[str]]:
        """The names that are to be made of several of these headers, each with its parts."""
        split = {name: _parts(header.split("+"), headers) for name, header in self.given.items()}
        return {name: parts for name, parts in split.items() if len(parts) > 1}

    def check_columns_were_found(self) -> None:
        for header in self.given.values():
            if not _parts(header.split("+"), self.headers):
                lacking = [part for part in header.split("+") if keyword(part) not in self.headers]
                header = lacking[0] if len(lacking) == 1 else header
                raise InputError(
                    f"--columns names the header {header!r}, which no table has. "
                    f"{hint(header, filter(None, self.headers.values()), 0.8)}"
                )

    def idle_columns(self, keys: Iterable[str]) -> list[str]:
        """A warning for each name in `columns` that nothing has used. `keys` are those that could have been meant."""
        keys = list(keys)
        warnings = []
        for name, header in self.given.items():
            if name not in self.used:
                meant = [key for key in keys if key not in self.used and key != name and look_alikes(key, [name])]
                advice = f" Did you mean {meant[0]}={header}?" if meant else ""
                warnings.append(
                    f"--columns {name}={header} has no use: nothing reads {name!r} from that table.{advice}"
                )
        return warnings

    def exists(self, path: Path) -> bool:
        return os.path.exists(path)  # noqa: PTH110 - Path.exists raises for a name that is too long

    def content(self, path: Path) -> bytes:
        try:
            content = _bytes(path)
        except FileNotFoundError:
            nearby = [each.name for each in path.parent.glob("*") if path.suffix and each.suffix == path.suffix]
            raise InputError(
                f"{path}: there is no such file. {hint(path.name, nearby) if nearby else ''}".strip()
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        self.paths.append(path)
        return content

    def text(self, path: Path, content: bytes) -> str:
        """The file as text, with one kind of line end."""
        return decoded(path, content, self.encoding)


def _bytes(path: Path) -> bytes:
    with as_path(path).open("rb") as file:
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode):
            limits.check_bytes(path, status.st_size)
            return file.read()
        if not (stat.S_ISFIFO(status.st_mode) or file.isatty()):
            raise InputError(f"{path}: this is a device, not a file.")
        content = bytearray()
        while block := file.read(_BLOCK):  # a pipe does not tell its size
            content += block
            limits.check_bytes(path, len(content))
        return bytes(content)


def as_path(given: object) -> Path:
    """The path, if the system can take it for one."""
    try:
        if b"\0" not in os.fsencode(path := Path(given)):  # type: ignore[arg-type]
            return path
    except (TypeError, UnicodeError):
        pass
    raise InputError(f"expected the path of a file, not {reprlib.repr(given)}.")


def _parts(pieces: list[str], headers: Collection[str]) -> list[str]:
    """The headers that these pieces spell, none if they cannot. A header may itself hold a plus sign."""
    for length in range(len(pieces), 0, -1):
        if (first := keyword("+".join(pieces[:length]))) in headers:
            if length == len(pieces):
                return [first]
            if rest := _parts(pieces[length:], headers):
                return [first, *rest]
    return []
