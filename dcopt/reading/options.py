"""How input files are to be read, and their bytes as text."""

from __future__ import annotations

import codecs
import logging
import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dcopt.errors import InputError, choose, hint, keyword

PathLike = str | os.PathLike[str]

log = logging.getLogger("dcopt")
DECIMALS = {"point": ".", "comma": ","}
DATE_ORDERS = ("day-first", "month-first", "year-first")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass
class Reading:
    """The options that settle what a file leaves open, and a record of what was read with them."""

    columns: Mapping[str, str] | None = None  # from dcopt's name to the file's header
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    paths: list[Path] = field(default_factory=list)
    headers: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in DECIMALS.values():
            self.decimal = DECIMALS[choose("decimal", self.decimal, DECIMALS)]
        if self.dates is not None:
            self.dates = choose("dates", self.dates, DATE_ORDERS)
        self.renames = {keyword(header): keyword(name) for name, header in (self.columns or {}).items()}
        if len(self.renames) < len(self.columns or {}):
            raise InputError("--columns gives one header two names. Each header can serve once.")

    def rename(self, headers: Iterable[object]) -> list[str]:
        """dcopt's names for a table's headers. A column whose name `columns` gives to another steps aside."""
        names = ["" if header is None else keyword(str(header)) for header in headers]
        self.headers.update(names)
        taken = {self.renames[name] for name in names if name in self.renames}
        return [self.renames.get(name, f"{name}_in_file" if name in taken else name) for name in names]

    def check_columns_were_found(self) -> None:
        """Raise if `columns` names a header that no file had."""
        for header in (self.columns or {}).values():
            if keyword(header) not in self.headers:
                raise InputError(
                    f"--columns names the header {header!r}, which no table has. {hint(header, self.headers)}"
                )

    def content(self, path: Path) -> bytes:
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            nearby = [each.name for each in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
            raise InputError(
                f"{path}: there is no such file. {hint(path.name, nearby) if nearby else ''}".strip()
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        self.paths.append(path)
        return content

    def text(self, path: Path, content: bytes) -> str:
        """The file as text, with one kind of line end."""
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
        if encoding is None and self.encoding is None and content[:200].count(0) > len(content[:200]) / 5:
            encoding = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
        try:
            text = content.decode(encoding or "utf-8")
            if self.encoding and not encoding and "\0" in text:
                text = content.decode(self.encoding)
        except (UnicodeError, LookupError):
            text = self._legacy(path, content)
        if "\0" in text:
            raise InputError(f"{path}: this is not plain text: it has a NUL byte. Save it again as UTF-8.")
        text = unicodedata.normalize("NFC", text)  # macOS writes an accent as a letter of its own
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def _legacy(self, path: Path, content: bytes) -> str:
        try:
            text = content.decode(self.encoding or "cp1252")
        except LookupError:
            raise InputError(f"there is no encoding {self.encoding!r}. Examples are cp1250 and shift_jis.") from None
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            tried = self.encoding or "UTF-8 or Windows-1252"
            raise InputError(
                f"{path}, row {line}: this is not {tried} text. Name its encoding with --encoding."
            ) from None
        if self.encoding is None:
            lenient = content.decode("utf-8", "replace")
            if len(lenient) + lenient.count("\ufffd") < len(content):  # most of what is not ASCII is good UTF-8
                line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
                raise InputError(f"{path}, row {line}: a byte here is not UTF-8. Mend it, or give --encoding.")
            log.warning("%s is not UTF-8, so it is read as Windows-1252. If names look wrong, give --encoding.", path)
        return text
