"""Numbers as people write them: with either decimal mark, thousands separators, currency signs or a percent sign."""

from __future__ import annotations

import re
from typing import NamedTuple

from dcopt.common.cells import as_typed
from dcopt.common.values import MOST_DIGITS

_CURRENCY = (
    r"[A-Z]{0,2}[$¢£¤¥\u20a0-\u20c0]"
    r"|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|kr\.?|zł|Kč|元|円"
)
_SHAPE = re.compile(
    rf"(?P<open>\()?\s*(?P<sign>[-+]?)\s*(?P<before>{_CURRENCY})?\s*(?P<late>[-+]?)\s*(?P<reopen>\()?"
    rf"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?"
    rf"\s*(?:(?P<percent>%)|(?P<after>{_CURRENCY}))?\s*(?P<trailing>-?)(?P<close>\))?",
    re.ASCII,
)
# Groups of three, or of two and then three as in India. No number starts with a group of zeros.
_VALID = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}})(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_WITH_A_POINT = re.compile(r"-?(?:(?P<ambiguous>[1-9]\d{0,2}\.\d{3})|\d{1,20}\.\d{1,20})", re.ASCII)


class Numeral(NamedTuple):
    """What a cell can mean."""

    values: dict[str, float]  # by decimal mark; empty if the cell is no number
    currency: str = ""


def parse(text: str) -> Numeral:
    """The value of `text` under each decimal mark with which it makes sense.

    >>> parse("1.234,50 €"), parse("1,250").values
    (Numeral(values={',': 1234.5}, currency='€'), {'.': 1250.0, ',': 1.25})
    """
    text = as_typed(text).strip().removeprefix("'")
    if text.casefold() in ("inf", "infinity"):
        return Numeral(dict.fromkeys(".,", float("inf")))
    shape = _SHAPE.fullmatch(text) if len(text) <= MOST_DIGITS else None
    if shape is None:
        return Numeral({})
    signs = [shape[part] for part in ("open", "sign", "late", "reopen", "trailing") if shape[part]]
    if len(signs) > 1 or ("(" in signs) != bool(shape["close"]):
        return Numeral({})
    factor = -1 if signs and signs != ["+"] else 1
    exponent = int((shape["exponent"] or "e0")[1:]) - (2 if shape["percent"] else 0)
    values = {
        mark: factor * float(re.sub(rf"[^\d{mark}]", "", shape["digits"]).replace(",", ".") + f"e{exponent}")
        for mark, valid in _VALID.items()
        if valid.fullmatch(shape["digits"])
    }
    return Numeral(values, shape["before"] or shape["after"] or "")


def possible_marks(text: str) -> str:
    """The decimal marks with which `text` is a number.

    >>> [possible_marks(text) for text in ("12.5", "0.125", "1.125", "1.125,5", "a.b")]
    ['.', '.', '.,', ',', '']
    """
    if usual := _WITH_A_POINT.fullmatch(text):  # as most cells are, for which parsing takes ten times as long
        return ".," if usual["ambiguous"] else "."
    return "".join(parse(text).values)
