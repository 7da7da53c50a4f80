"""Other headers of the tables of suppliers and open orders. Only those that can mean one thing are read."""

from __future__ import annotations

import re
from collections.abc import Iterable

from dcopt.common.tables import Source

_UNITS = "(quantity|qty|units)"
_LEFT = "(open|outstanding|remaining|due)"
_TIME_UNIT = "(in)?(?P<unit>(working|business)?days|weeks|months)"
_CURRENCY = "(eur|gbp|usd)?"  # a sign such as £ is no letter, and so is ignored
# For each key, patterns for a header's letters. An earlier pattern is the better match.
_PATTERNS = {
    "supplier": ("(supplier|vendor)(name)?",),
    "lead_time": (f"(leadtime|deliverytime)({_TIME_UNIT})?",),
    "order_every": (f"(orderevery|ordercycle|orderinterval|reviewperiod)({_TIME_UNIT})?",),
    "next_order": ("(next)?orderday|nextorderdate",),
    "fee": (f"(fee|(order|delivery)(fee|charge)){_CURRENCY}",),
    "free_from": (f"free(delivery|shipping|freight)?(from|over|above){_CURRENCY}",),
    "min_value": (f"min(imum)?(order)?(value|spend){_CURRENCY}",),
    "item": ("sku|(item|product|article|stock)(code|id|no|number)",),
    "channel": ("deliverto",),
    "quantity": (f"{_LEFT}{_UNITS}|{_UNITS}{_LEFT}|outstanding", f"(order(ed)?)?{_UNITS}(ordered)?"),
    "due": ("eta|due(date|on)|(expected)?(delivery|arrival)date|expected(delivery|arrival|date|on)?",),
}


def letters(header: str) -> str:
    """A header in small letters, without spaces or signs."""
    return re.sub(r"[\W_]", "", header.casefold())


def with_usual_names(table: Source, keys: Iterable[str]) -> Source:
    """The table in which a key that has no column takes the one header that means it. Two such are left alone."""
    for key in keys:
        if key in table.names:
            continue
        matches = ([name for name in table.names if re.fullmatch(each, letters(name))] for each in _PATTERNS[key])
        best: list[str] = next(filter(None, matches), [])
        if len(best) == 1:
            table = table.with_columns({key: table.by_name[best[0]], best[0]: None})
    return table


def time_unit(header: str) -> str | None:
    """The unit that a header gives to the bare numbers under it.

    >>> time_unit("Lead time (days)"), time_unit("Lead time")
    ('days', None)
    """
    found = re.search(f"{_TIME_UNIT}$", letters(header))
    return found["unit"] if found else None


def is_outstanding(header: str) -> bool:
    """Whether a header of quantities says that they are what is still to come."""
    return bool(re.search(_LEFT, letters(header)))
