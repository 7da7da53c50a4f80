"""What other programs call dcopt's columns."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from functools import cache

TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum(me)?:?|average:?|gesamt:?", re.IGNORECASE)
_UNITS = "(quantity|qty|units)"
_STOCK = (
    rf"(opening|closing|start(ing)?|beginning|end(ing)?|current|available|total|eod|variant)?{_UNITS}?"
    rf"(stock|inventory|onhand|stockonhand|inventoryonhand|soh|qoh|available|bestand|lagerbestand)"
    rf"(level|count|balance|start|end|{_UNITS})?|{_UNITS}instock"
)
# For each key, patterns for a header without its separators. An earlier pattern is the better match.
_SYNONYMS = {
    "date": (
        r"(order|invoice|sales?|transaction|txn|business|posting|trading|purchase|receipt)?(date|datetime|timestamp)"
        r"(utc)?|(created|ordered|sold)(at|on|date)?|ds|datum|fecha",
        r"(day|week|month|period)(of|start(ing)?|end(ing)?|commencing)?(date)?|time",
    ),
    "sales": (
        rf"(lineitem|line|net|order(ed)?|sales?|sold|item|product)?{_UNITS}(sold|ordered|purchased)?"
        r"|unitsales|itemssold|sold|demand|y|menge|anzahl|absatz|quantité|cantidad",
    ),
    "item": (
        r"(lineitem|variant|product|item|seller)?sku(id|code)?"
        r"|(stock|item|product|article|material|part|unique)(code|id|no|nr|nbr|number)|artikel(nummer|nr)",
        r"product|article|material|ean|upc|gtin|barcode|artikel|(lineitem|item|product)(name|title)",
    ),
    "channel": (r"(sales|order)channel|channelname|source(name)?|kanal", r"store|shop|location|outlet|platform"),
    "order": (r"(order|invoice|receipt|transaction|ticket|basket)(id|no|nr|number|name)|invoice|receipt",),
    "returns": (rf"{_UNITS}?(return(s|ed)|refund(s|ed)|cancell?ed)({_UNITS}|at)?",),
    "stock": (_STOCK,),
    "in_stock": (r"(is)?(instock|outofstock|stockout|soldout|oos)(flag)?|availability|isavailable",),
    "on_hand": (_STOCK + "|instock", _UNITS),
    "on_order": (rf"{_UNITS}?(onorder|intransit|incoming|inbound|openorders?|openpos?)({_UNITS}|w?\d+)?",),
    "lead_time": (r"(supplier|vendor)?(lead|delivery)(time)?(in)?(days|weeks)?|lt|lieferzeit",),
    "price": (r"(unit|retail|selling|sales?|sell|list|variant)price|rrp|msrp",),
    "cost": (r"(unit|purchase|landed|item)cost|(cost|purchase|buy(ing)?)price|costper(item|unit)|cogs",),
    "holding": (r"(holding|carrying|storage)cost",),
    "penalty": (r"(shortage|stockout|penalty)(cost|penalty)",),
    "capacity": (r"(max(imum)?|shelf)(stock|capacity|level)",),
    "case_pack": (r"(case|pack|carton|box)(size|qty|quantity)?|unitsper(case|pack|carton|box)|ordermultiple",),
    "min_order": (rf"moq|min(imum)?order{_UNITS}?",),
    "order_every": (r"(review|order(ing)?|reorder|replenishment)(period|cycle|interval|frequency)(in)?(days|weeks)?",),
    "next_order": (r"(next)?orderday|nextorderdate",),
    "setup_cost": (r"(setup|line)(cost|fee|charge)|orderingcost",),
    "price_breaks": (r"(price|quantity|qty|volume)(breaks?|discounts?|tiers?)",),
    "sells_until": (r"endof(life|season)(date)?|eol(date)?|enddate|(discontinue|delist)(d|ed)?(date|on)|selluntil",),
    "salvage": (r"(salvage|residual|clearance|scrap)(value|price)",),
    "min_value": (r"mov|min(imum)?(order)?(value|amount|spend)",),
    "fee": (r"(order|delivery)(fee|charge)",),
    "free_from": (r"free(delivery|shipping|freight)(from|over|above|threshold)?|carriagepaid",),
    "shelf_life": (r"shelflife(in)?(days|weeks)?|expir(y|es|ation)(date)?|bestbefore",),
    "safety_stock": (r"(buffer|min(imum)?)stock|reorder(point|level)",),
    "discontinued": (r"(is)?(discontinued|delisted|obsolete)",),
    "quantity": (rf"(open|outstanding|order(ed)?|remaining)?{_UNITS}(open|outstanding|ordered|due)?",),
    "due": (r"(due|delivery|arrival|expected(delivery|arrival)?)(date|on)?|eta",),
    "sd": (r"std|stdev|stddev|standarddeviation|sigma",),
    "mean": (r"(mean|average|avg)(demand|sales)|average|avg",),
}


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


@cache
def _patterns(key: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern) for pattern in (re.escape(_squashed(key)), *_SYNONYMS.get(key, ()))]


def synonyms(key: str, names: Iterable[str]) -> list[str]:
    """Those of these headers that are the most usual words for `key`.

    >>> synonyms("item", ["lineitem_name", "lineitem_sku", "vendor"]), synonyms("date", ["duties"])
    (['lineitem_sku'], [])
    """
    squashed = {name: _squashed(name) for name in names}
    found = ([name for name, text in squashed.items() if pattern.fullmatch(text)] for pattern in _patterns(key))
    return next(filter(None, found), [])


def look_alikes(key: str, names: Iterable[str]) -> list[str]:
    """The headers that may mean `key`: other words for it, and slips of the pen that mean no other key."""
    if not (names := list(names)):
        return []
    slips = [
        name
        for name in difflib.get_close_matches(key, names[:5000], cutoff=0.8)
        if not any(synonyms(other, [name]) for other in _SYNONYMS)
    ]
    return [name for name in names if synonyms(key, [name])] + slips
