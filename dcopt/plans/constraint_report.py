"""How the constraints stand at a plan, and which of them a reader should see."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from dcopt.common.display import Block, amount
from dcopt.model.rows import Side

_MOST_LIMITS = 12


@dataclass(frozen=True, kw_only=True)
class ConstraintReport:
    """One constraint at a plan. For a limit on each row, `value` is the row closest to the limit.

    `shadow_price` is the change in profit per unit rise of the limit, or None where none exists.
    """

    kind: str
    min: float | None
    max: float | None
    value: float
    met: bool
    binding: bool
    shadow_price: float | None

    @property
    def is_share(self) -> bool:
        """Whether the limit is a chance or a share, from 0 to 1."""
        return self.kind in ("service_level", "fill_rate")

    @property
    def side(self) -> Side:
        """The limit that is nearer to the value."""
        if self.min is None or self.max is None:
            return "max" if self.min is None else "min"
        return "min" if self.value - self.min < self.max - self.value else "max"

    @property
    def limit(self) -> float:
        """The `min` or `max` that is nearer to the value."""
        return float(getattr(self, self.side))

    @property
    def size(self) -> float:
        """What a change of the limit is measured against. For a share, that is what may fall short."""
        return 1 - self.limit if self.is_share else abs(self.limit) or abs(self.value)

    @property
    def stake(self) -> float:
        """The shadow price of that size, by which limits in different units can be compared."""
        return abs(self.shadow_price or 0) * self.size


Reports = Mapping[str, ConstraintReport]


def describe_limit(low: float | None, high: float | None) -> str:
    """A constraint's limits in words, such as "max 6,000"."""
    return ", ".join(f"{side} {amount(limit)}" for side, limit in (("min", low), ("max", high)) if limit is not None)


def by_tightness(reports: Reports) -> list[str]:
    """Broken limits, then those that bind by what easing them by 1% would gain, then the others by their room."""

    def slackness(name: str) -> tuple[bool, bool, float, float]:
        each = reports[name]
        return each.met, not each.binding, -each.stake, abs(each.value - each.limit) / (each.size or 1)

    return sorted(reports, key=slackness)


def leading_limits(reports: Reports, *, integer: bool) -> tuple[Reports, list[str]]:
    """The limits worth showing, and sentences on how to read them."""
    remarks = []
    if len(reports) > _MOST_LIMITS:
        ranked = by_tightness(reports)
        # Hundreds of limits on suppliers must not crowd out the one on the whole shop.
        firsts = {name.partition("[")[0]: name for name in ranked[::-1]}
        kept = set(list(dict.fromkeys([*sorted(firsts.values(), key=ranked.index), *ranked]))[:_MOST_LIMITS])
        rest = [each for name, each in reports.items() if name not in kept]
        broken, binding = sum(not each.met for each in rest), sum(each.met and each.binding for each in rest)
        remarks.append(
            f"The tightest limits of each constraint are shown. Of the other {len(rest):,}, {binding:,} "
            f"{'binds' if binding == 1 else 'bind'}{f'; broken: {broken:,}' * (broken > 0)}."
        )
        reports = {name: reports[name] for name in ranked if name in kept}
    if blank := [name for name in reports if name.endswith("[]")]:
        remarks.append(f"{blank[0]} covers the rows that have an empty cell in the column that it is grouped by.")
    if integer and any(each.binding and each.shadow_price for each in reports.values()):
        remarks.append("In whole packs, a limit can hold the plan back before it is reached, and its price is rough.")
    return reports, remarks


def limit_blocks(reports: Reports, *, integer: bool) -> list[Block]:
    """Those limits as a table, with the sentences under it."""
    reports, remarks = leading_limits(reports, integer=integer)
    digits, shown = 2 if integer else 5, reports.values()
    table = {
        "constraint": list(reports),
        "limit": [describe_limit(each.min, each.max) for each in shown],
        "value": [amount(each.value) for each in shown],
        "state": ["BROKEN" if not each.met else "binds" if each.binding else "slack" for each in shown],
        "shadow_price": [None if each.shadow_price is None else amount(each.shadow_price, digits) for each in shown],
    }
    return [table, *remarks] if reports else []
