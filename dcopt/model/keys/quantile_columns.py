"""Which columns of an item table hold a forecast's quantiles, by the headers that forecasting packages write."""

from __future__ import annotations

import re
from collections import defaultdict
from decimal import Decimal

from dcopt.common.cells import as_typed
from dcopt.common.tables import Source
from dcopt.errors import InputError

_FIGURE = r"(?P<figure>\d*[.,]?\d+)"
_HEADER = re.compile(
    rf"(?:(?P<forecast>.+?)[_.])??(?:(?P<word>ql?|p|quantile|percentile|lo|hi|lower|upper)[_.]??{_FIGURE}%?|median)"
)
_BARE = re.compile(r"(?P<figure>\d*[.,]?\d+(?:e-\d\d?)?)[ _]?(?P<percent>%)?", re.IGNORECASE)
_SIDES = {"lo": -1, "lower": -1, "hi": 1, "upper": 1}


def quantile_columns(table: Source) -> dict[str, float]:
    """The chance that each such column stands for.

    >>> from dcopt.common.tables import Frame
    >>> quantile_columns(Frame({"ETS": [5], "ETS-lo-80": [2], "ETS-hi-80": [9]}, "a forecast"))
    {'ets_lo_80': 0.1, 'ets_hi_80': 0.9}
    """
    forecasts: dict[str, dict[str, tuple[str, str]]] = defaultdict(dict)
    for name in table.names:
        bare = _BARE.fullmatch(as_typed(name)) or _BARE.fullmatch(table.header(name))
        if bare and (bare["percent"] or Decimal(_pointed(bare)) <= 1 < len(name)):
            forecasts[""][name] = "%" if bare["percent"] else "q", _pointed(bare)
        elif found := _HEADER.fullmatch(as_typed(name)):
            word = found["word"] or "median"
            forecasts[found["forecast"] or ""][name] = word, _pointed(found)
    found_sets = [columns for columns in forecasts.values() if len(columns) > 1 and not _are_quarters(columns)]
    if len(found_sets) > 1:
        first, second = (table.header(next(iter(columns))) for columns in found_sets[:2])
        raise InputError(f"{table.title}: {first!r} and {second!r} are quantiles of two forecasts. Keep those of one.")
    return _chances(found_sets[0]) if found_sets else {}


def _pointed(found: re.Match[str]) -> str:
    return (found["figure"] or "0").replace(",", ".")


def _are_quarters(columns: dict[str, tuple[str, str]]) -> bool:
    """Q1 to Q4 are quarters or quartiles, and no percentages."""
    return all(word == "median" or figure in ("1", "2", "3", "4") for word, figure in columns.values())


def _chances(columns: dict[str, tuple[str, str]]) -> dict[str, float]:
    """The largest figure tells the scale, as in q0.975, q97.5 or q975. Decimals keep 10% exactly 0.1."""
    largest = max(Decimal(figure) for _, figure in columns.values())
    chances = {}
    for name, (word, figure) in columns.items():
        whole = 1000 if largest > 100 and len(figure) == 3 and figure.isdigit() else 100
        share = Decimal(figure) / (1 if largest <= 1 and word != "%" else whole)
        chances[name] = 0.5 if word == "median" else float((1 + _SIDES[word] * share) / 2 if word in _SIDES else share)
    return chances
