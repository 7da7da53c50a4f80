"""The paper's statistics on one set of random instances, which is a catalogue with one item per draw."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcopt.analysis.paper import printed
from dcopt.building.build import build
from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.model import Model, without_effects
from dcopt.solving.closed_form import critical_ratios, levels_for
from dcopt.solving.route import optimise

Figures = dict[str, float]

_NUDGE, _NOISE = 1e-4, 1e-9
# Each parameter's place in G and its sign there.
_PARAMETERS = {"a1": (0, 0, 1), "b1": (0, 1, -1), "a2": (1, 0, -1), "b2": (1, 1, 1)}


class Formula(NamedTuple):
    """The closed form for each draw, and where it applies."""

    levels: Array
    service: Array
    applies: Array

    @classmethod
    def of(cls, model: Model) -> Formula:
        service = critical_ratios(model)
        levels = levels_for(model, np.clip(service, 0, 1))
        return cls(
            levels,
            service,
            np.asarray(((service > 0) & (service < 1) & (levels >= 0) & (levels <= model.capacity)).all(axis=1)),
        )


class Instances:
    """Draws from Table 2 under one of the four settings, counted from 0."""

    def __init__(self, setting: int, draws: int, seed: int) -> None:
        rng = np.random.default_rng([seed, setting])
        self.drawn = {
            symbol: np.stack(
                [rng.uniform(*span, draws) for span in (store, printed.SETTINGS[setting].get(symbol, online))], axis=1
            )
            for symbol, (store, online) in printed.TABLE2.items()
        }
        self._other_penalty = rng.uniform(*printed.OTHER_PENALTY, (draws, 2))
        names = {"price": "r", "cost": "c", "holding": "h", "penalty": "l", "low": "v", "high": "u"}
        table = {name: self.drawn[symbol] for name, symbol in names.items()}
        table |= {"effect_store": self.drawn["a"] * [1, -1], "effect_online": self.drawn["b"] * [-1, 1]}
        labels = {"item": [str(at // 2) for at in range(2 * draws)], "channel": ["store", "online"] * draws}
        shared = {"capacity": printed.CAPACITY, "base_demand": {"distribution": "uniform"}}
        self.model = build(
            discount=printed.DISCOUNT,
            items=labels | {name: values.ravel() for name, values in table.items()},
            channels={"store": shared | {"unmet": "lost"}, "online": shared | {"unmet": "backorder"}},
        )
        self.optimal = Formula.of(self.model)

    @cached_property
    def _heuristic(self) -> Array:
        return Formula.of(without_effects(self.model)).levels

    @cached_property
    def _monotone(self) -> Array:
        """Where the closed form applies and A, B ≥ 0, as Propositions 1 and 2 assume."""
        (a1, a2), (b1, b2), (m1, m2) = self.drawn["a"].T, self.drawn["b"].T, self.model.margin.T
        return np.asarray(self.optimal.applies & (m1 * (1 - b2) >= m2 * a2) & (m2 * (1 - a1) >= m1 * b1))

    def figure1(self) -> Figures:
        """The mean optimal levels in nine intervals of b1."""
        interval, figures = (self.drawn["b"][:, 0] * 100).astype(int), {"kept": float(self._monotone.sum())}
        for channel in (0, 1):
            for at in range(1, 10):
                levels = self.optimal.levels[self._monotone & (interval == at), channel]
                figures[f"mean y{channel + 1}* at b1={(at + 0.5) / 100:g}"] = float(levels.mean())
        return figures

    def table3(self) -> Figures:
        """The optimum against the heuristic; and the draws that the paper sets aside, solved with their capacities."""
        kept = self.optimal.applies
        best, rule = self.optimal.levels[kept], self._heuristic[kept]
        service = (self.optimal.service - profit.service_levels(self.model, self._heuristic))[kept]
        figures = {"m": float(kept.sum())}
        for letter, difference in (("k", best - rule), ("m", service)):
            quadrant = 2 * (difference[:, 0] < 0) + (difference[:, 1] < 0)
            figures |= {f"{letter}{at + 1}": float(np.sum(quadrant == at)) for at in range(4)}
        shares = 1 - rule / best
        figures |= _extremes(rho1=shares[:, 0], rho2=shares[:, 1], rho3=1 - rule.sum(axis=1) / best.sum(axis=1))
        figures |= _extremes(delta1=service[:, 0], delta2=service[:, 1])
        aside = optimise(self.model).levels[~kept]
        return figures | {
            "set aside": float(len(aside)),
            "set aside, at capacity": float((aside >= printed.CAPACITY).any(axis=1).sum()),
        }

    def table4(self) -> Figures:
        """The optimum against those with lost sales in both channels, and with backorders in both."""
        lost, waiting = (
            Formula.of(
                replace(
                    self.model,
                    backorder=np.full(self.model.shape, waits),
                    penalty=np.where(self.model.backorder == waits, self.model.penalty, self._other_penalty),
                )
            )
            for waits in (False, True)
        )
        kept = self.optimal.applies & lost.applies & waiting.applies
        (phi1, phi3), (phi2, phi4) = ((1 - other.levels / self.optimal.levels)[kept].T for other in (lost, waiting))
        return {"n": float(kept.sum())} | _extremes(**{"phi1": phi1, "phi2": phi2, "-phi3": -phi3, "-phi4": -phi4})

    def propositions(self) -> Figures:
        """For each claim, the draws that meet its conditions, and those among them that break it."""
        claims: dict[str, tuple[Array, Array]] = {}
        for name, (row, column, sign) in _PARAMETERS.items():
            effects = self.model.stock_effect.copy()
            effects[:, row, column] += sign * _NUDGE
            moved = Formula.of(replace(self.model, stock_effect=effects))
            covered, direction = self._monotone & moved.applies, np.array([1, -1] if row == 0 else [-1, 1])
            up, down = ("1", "2") if row == 0 else ("2", "1")
            if row == column:
                holds = direction * (moved.levels - self.optimal.levels) >= -_NOISE
                claims[f"1: {name} raises y{up}*, lowers y{down}*"] = covered, holds.all(axis=1)
            holds = direction * (moved.service - self.optimal.service) >= -_NOISE
            claims[f"2: {name} raises s{up}*, lowers s{down}*"] = covered, holds.all(axis=1)

        (a1, a2), (b1, b2), (m1, m2) = self.drawn["a"].T, self.drawn["b"].T, self.model.margin.T
        covered = (
            self.optimal.applies
            & (m1 * ((1 - b2) * a1 + a2 * b1) >= m2 * a2)
            & (m2 * ((1 - a1) * b2 + a2 * b1) >= m1 * b1)
        )
        excess, determinant = self.optimal.levels - self._heuristic, a1 * b2 - a2 * b1
        claims["3: not both levels below the heuristic"] = covered, excess.max(axis=1) >= -_NOISE
        covered = covered & (a1 - a2 >= determinant) & (b2 - b1 >= determinant)
        claims["3: total not below the heuristic"] = covered, excess.sum(axis=1) >= -_NOISE
        figures: Figures = {}
        for claim, (covered, holds) in sorted(claims.items()):
            figures |= {
                f"{claim} (checked)": float(covered.sum()),
                f"{claim} (broken)": float(np.sum(covered & ~holds)),
            }
        return figures


def _extremes(**samples: Array) -> Figures:
    return {
        f"{name} {end.__name__}": float(end(values)) for name, values in samples.items() for end in (np.max, np.min)
    }
