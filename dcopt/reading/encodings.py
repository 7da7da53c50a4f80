"""The bytes of a file as text. A legacy code page is never guessed, since a wrong guess garbles names."""

from __future__ import annotations

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from dcopt.errors import InputError

log = logging.getLogger("dcopt")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PAGES = (*(f"cp125{at}" for at in range(9)), "cp874", "cp932", "gbk", "big5", "cp949", "koi8_r", "cp850", "mac_roman")
_WORD = re.compile(rb'[^\s,;"]+')
_MOST_WORDS = 2000
# French, German and Nordic, Spanish and Catalan, Portuguese, Italian, Icelandic, and Czech as far as it is shared.
_ALPHABETS = ("àâçéèêëîïôœùûüÿ", "äöüßåæøéš", "áéíóúñüçàèòï", "áâãàçéêíóôõú", "àèéìòù", "áéíóúýþæöð", "áéíóúýšž")
_SIGNS = re.compile(r"^[„\u201a¿¡µ½¼¾]|^[£¥]$|(?<=^[cdkm]m)³|(?<=^m)³|[ºª]$|[€¢©®™°±²·×÷§«»\u2018’“”–—…•\xb4\xa0\xad]")
# Where these letters never stand in those languages, but do when they are another code page's č, ě, ć, ő or ş.
_MISPLACED = re.compile(
    r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$|è[aeiouyáí]|[aeáí]è|^è[^rv]|[ìòù]\w|[aeiouy][æø]|æ$|ø[aií]|ñ(?![aeiouáéíóú])"
    r"|õ(?!e)|ã(?![eos]|$)|\wþ|^ð|ðý|ý\w*[ýü]|ê$(?<!cê)(?<!bê)|ç$|û[^clmnprt]|ÿ\w\w"
)


def decoded(path: Path, content: bytes, given: str | None) -> str:
    """The file as text, with one kind of line end. `given` is the encoding of a file that is not UTF."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and given is None and content[:200].count(0) > len(content[:200]) / 5:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
        if given and not encoding and "\0" in text:
            text = content.decode(given)
    except (UnicodeError, LookupError):
        text = _named(path, content, given) if given else _western(path, content)
    if "\0" in text:
        raise InputError(f"{path}: this is not plain text: it has a NUL byte. Save it again as UTF-8.")
    return normalised(text.lstrip("\ufeff").rstrip("\x1a"))


def normalised(text: str) -> str:
    """Text with one kind of line end, and each accent joined to its letter, which macOS writes apart."""
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _line(content: bytes, at: int) -> int:
    return content.count(b"\n", 0, at) + 1


def _named(path: Path, content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}. Examples are cp1250 and shift_jis.") from None
    except UnicodeError as error:
        line = _line(content, getattr(error, "start", 0))
        raise InputError(
            f"{path}, row {line}: this is not {encoding} text. Name its encoding with --encoding."
        ) from None


def _western(path: Path, content: bytes) -> str:
    """The text in Windows-1252, if its words then look like those of a Western language."""
    lenient = content.decode("utf-8", "replace")
    if len(lenient) + lenient.count("\ufffd") < len(content):  # most of what is not ASCII is good UTF-8
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(f"{path}, row {line}: a byte here is not UTF-8. Mend it, or give --encoding.")
    lines = (line for line in content.splitlines() if not line.isascii())
    words: dict[bytes, None] = {}
    while len(words) < _MOST_WORDS and (row := next(lines, None)):
        words |= dict.fromkeys(word for word in _WORD.findall(row) if not word.isascii())
    text = content.decode("cp1252", "replace")
    odd = [word for word in words if not looks_western(word.decode("cp1252", "replace"))]
    if "\0" not in text and (len(odd) > len(words) / 10 or "\ufffd" in text):
        word = max(odd[:20] or words, key=len)
        raise InputError(
            f"{path}, row {_line(content, content.index(word))}: this is not UTF-8, and does not look like "
            f"Windows-1252. Name its encoding with --encoding. A word there reads {_readings(word, list(words))}."
        )
    log.warning("%s is not UTF-8, so it is read as Windows-1252. If names look wrong, give --encoding.", path)
    return text


def looks_western(word: str) -> bool:
    """Whether a word could be spelt so. Detectors cannot tell from the few names of a price list.

    >>> [looks_western(word) for word in ("crème", "Kid’s", "èaj", "Ksi¹¿ka", "×àéíèê")]
    [True, True, False, False, False]
    """
    runs = re.findall(r"[A-Za-z\x80-\uffff]+", word)
    for part in (part for run in runs for part in _SIGNS.sub(" ", run).split()):
        if re.search("[a-zß-ÿ][À-ÞŠŒŽŸ]", part) or _MISPLACED.search(part := part.lower()):
            return False
        if not any(all(letter.isascii() or letter in alphabet for letter in part) for alphabet in _ALPHABETS):
            return False
    return True


def _readings(word: bytes, words: list[bytes]) -> str:
    """One word in the likeliest code pages, for the user to recognise."""
    from charset_normalizer import from_bytes

    found = from_bytes(b" ".join(words), cp_isolation=list(_PAGES), threshold=1)
    readings: dict[str, str] = {}
    for page in (*(match.encoding for match in found), "cp1252"):
        readings.setdefault(word.decode(page, "replace"), page)
    return ", ".join(f"{text!r} in {page}" for text, page in list(readings.items())[:4])
