"""The day that one cell spells. Only listed forms are read, since a lenient parser finds a date in text that is none.

A range of days, such as "Jan 6-12, 2025", stands for its first day, and so does a month or a week.
"""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date

from dcopt.common.cells import as_typed

LONGEST = 100  # characters; no date is longer, and searching a long cell would be slow
_PIVOT = 70  # years of two digits run from 1970 to 2069
_LONGEST_RANGE = 366  # days

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {word: at for at, name in enumerate(_MONTHS.split(), 1) for word in (name, name[:3])} | {"sept": 9}
_IDLE_WORDS = re.compile(
    r"(?<![a-z])(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|the|on)(?![a-z])"
    r"|(?<=\d)(?:st|nd|rd|th)(?![a-z])"
)
_TIME = re.compile(
    r"(?:^|[ ,]+(?:at |- )?|(?<=\d)T|(?<=\d{4}):)"
    r"(?:\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?+(?![:\d]) ?(?:[AaPp]\.?[Mm]\.?)?|\d\d? ?[AaPp]\.?[Mm]\.?(?![A-Za-z]))"
    r" ?(?:[A-Z]{1,5}(?![A-Za-z]))? ?(?:[+-]\d\d?(?::?\d\d)?(?![\d/.]))?(?: \([^()]*\))?"
)
_TOKEN = re.compile(r"'?\d+|[^\W\d_]+|[^ ,./_-]")
_UNTIL = re.compile(r"[-~]|\b(?:to|through|thru|until)\b")
# Three numbers, perhaps after a weekday in any language. What follows them is a time, or the end of a range.
_NUMBERS = re.compile(
    r"(?:(?P<word>[^\W\d]+)\.?,? )?(?P<first>\d{4}|\d\d?) ?(?P<mark>[^\d,:]) ?(?P<second>\d\d?)"
    r" ?(?P<other>[^\d,:]) ?(?P<third>\d{4}|\d\d?)(?P<rest>\D.*)?"
)
_AFTER_NUMBERS = re.compile(r"\.?(?:[ ,T].*|[-/~]\d+[-/.]\d\d?[-/.]\d+)?")
_PACKED = re.compile(r"([12]\d{7}|\d{4}-?W\d\d(?:-?\d)?)(?:[ T_-]\d.*)?")  # ISO 8601: 20250106, or a week
_NUMBERED_MONTH = re.compile(r"(?P<year>[12]\d{3})[-/. ](?P<month>\d\d?)|(?P<before>\d\d?)[-/.](?P<after>[12]\d{3})")
_SHORT_MONTH = re.compile(r"([a-z]+)-(\d\d)")
# In a shape, Y is a year in full, M a month's name, and D a number of one or two digits.
_WHOLE_DATES = ("YMD", "DMY", "MDY", "YDM", "MY", "YM")
_ENDS_OF_RANGES = (*_WHOLE_DATES, "MD", "DM", "DY", "D", "M")


def without_time(text: str) -> str:
    """The text without its times of day."""
    return (_TIME.sub(" ", text).strip(" ,") or text) if len(text) <= LONGEST else text


def in_each_order(text: str) -> dict[str, date | None] | None:
    """The date under each of DATE_ORDERS, if the text has a form whose meaning depends on that.

    >>> [str(day) for day in in_each_order("25JAN06").values()]
    ['2006-01-25', '2006-01-25', '2025-01-06']
    """
    shape, values = _tokens(text)
    if shape == "DMD" and _has_short_year(text):
        first, month, last = values
        day_first = _day(last, month, first)
        return {"day-first": day_first, "month-first": day_first, "year-first": _day(first, month, last)}
    if (found := _three_numbers(text)) is None or len(found["first"]) == 4 or len(found["third"]) == 1:
        return None
    first, second, third = (int(found[part]) for part in ("first", "second", "third"))
    return {
        "day-first": _day(third, second, first),
        "month-first": _day(third, first, second),
        "year-first": _day(first, second, third),
    }


def spelt(text: str) -> date | None:
    """A date that can be read in one way only.

    >>> [str(spelt(text)) for text in ("Monday, 6th of January 2025", "Dec 30 - Jan 5, 2025", "Jan 6-12")]
    ['2025-01-06', '2024-12-30', 'None']
    """
    if iso := _PACKED.fullmatch(text):
        with suppress(ValueError):
            return date.fromisoformat(iso[1])
    if (found := _three_numbers(text)) and len(found["first"]) == 4 and found["first"][0] != "0":
        return _day(int(found["first"]), int(found["second"]), int(found["third"]))
    if month := numbered_month(text):
        return _day(*month, 1)
    shape, values = _tokens(text)
    if shape in _WHOLE_DATES:
        return _of_parts(dict(zip(shape, values, strict=True)))
    if shape == "MDD" and _has_short_year(text):
        return _day(values[2], values[0], values[1])
    return _first_of_range(text)


def numbered_month(text: str) -> tuple[int, int] | None:
    """The year and the other number of "2025-03" or "3/2025"."""
    found = _NUMBERED_MONTH.fullmatch(text)
    return found and (int(found["year"] or found["after"]), int(found["month"] or found["before"]))


def short_month(text: str) -> date | None:
    """The month of "Jan-25", which is a spreadsheet's form for January 2025, though it may be a day with no year."""
    found = _SHORT_MONTH.fullmatch(text.lower())
    return _day(int(found[2]), _MONTH_OF[found[1]], 1) if found and found[1] in _MONTH_OF else None


def is_range(text: str) -> bool:
    """Whether the text looks like a range of days, readable or not."""
    shape, _ = _tokens(text)
    is_long = len(shape) > 3 or shape in ("MDD", "DDM", "MMY")
    return is_long and "?" not in shape and bool(_UNTIL.search(as_typed(text))) and not _three_numbers(text)


def has_month_name(text: str) -> bool:
    """Whether the text is a month's name with numbers, and nothing else."""
    shape, _ = _tokens(text)
    return "M" in shape and "?" not in shape and len(shape) > 2


def _tokens(text: str) -> tuple[str, list[int]]:
    """The shape of a text, with ? for anything that is no part of a date, and the value of each part."""
    if len(text) > LONGEST:
        return "?", [0]
    words = _TOKEN.findall(_UNTIL.sub(" ", _IDLE_WORDS.sub(" ", as_typed(text).lower())))
    parts = list(map(_part, words))
    return "".join(letter for letter, _ in parts), [value for _, value in parts]


def _part(word: str) -> tuple[str, int]:
    if word in _MONTH_OF:
        return "M", _MONTH_OF[word]
    if re.fullmatch(r"[12]\d{3}|'\d\d", word):
        return "Y", _full_year(int(word.lstrip("'")))
    return ("D", int(word)) if re.fullmatch(r"\d\d?", word) else ("?", 0)


def _has_short_year(text: str) -> bool:
    """Whether the last number can be a year, as in "Jan 5, 72" and "Jan-05-72". In "Jan 6-12" it ends a range."""
    text = as_typed(text).lower()
    return len(_UNTIL.findall(text)) != 1 and bool(re.search(r"(?<!\d)\d\d\W*$", text))


def _three_numbers(text: str) -> re.Match[str] | None:
    """A date in numbers. Unlike marks between them tell a range, such as 6-12 2025, from a date."""
    found = _NUMBERS.fullmatch(as_typed(text)) if len(text) <= LONGEST else None
    if found is None:
        return None
    marks = found["mark"] + found["other"]
    if len(found["first"]) == 4:
        is_date = marks[0] == marks[1] or (marks.isalpha() and not marks.isascii())  # as in 2025年1月6日
        return found if is_date and len(found["third"]) < 4 else None
    is_nordic = marks[0] in "/." and len(found["third"]) == 4  # as in 6/1 2025 and 6/1-2025
    is_date = set(marks) <= set("-/. ") and (marks[0] == marks[1] or is_nordic)
    return found if is_date and _AFTER_NUMBERS.fullmatch(found["rest"] or "") else None


def _first_of_range(text: str) -> date | None:
    """Each end of a range borrows from the other what it leaves out."""
    text = as_typed(text).lower()
    for until in _UNTIL.finditer(text) if len(text) <= LONGEST else ():
        ends = [_tokens(text[: until.start()]), _tokens(text[until.end() :])]
        if any(shape not in _ENDS_OF_RANGES for shape, _ in ends):
            continue
        first, last = (dict(zip(shape, values, strict=True)) for shape, values in ends)
        if ("D" in first) != ("D" in last):
            continue
        if "Y" in last and first.get("M", 0) > last.get("M", 12):  # it runs over New Year
            first.setdefault("Y", last["Y"] - 1)
        if "Y" in first and first.get("M", 0) > last.get("M", 12):
            last.setdefault("Y", first["Y"] + 1)
        start, end = _of_parts(last | first), _of_parts(first | last)
        if start and end and 0 <= (end - start).days <= _LONGEST_RANGE:
            return start
    return None


def _of_parts(parts: dict[str, int]) -> date | None:
    return _day(parts["Y"], parts["M"], parts.get("D", 1)) if "Y" in parts and "M" in parts else None


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < _PIVOT else 1900)


def _day(year: int, month: int, day: int) -> date | None:
    try:
        return date(_full_year(year), month, day)
    except ValueError:
        return None
