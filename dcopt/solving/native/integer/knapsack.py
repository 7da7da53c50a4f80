"""Dynamic programming with bounds (Morin and Marsten, 1976), for the multiple-choice knapsack problem.

Each item keeps its best response or takes one of its options. A state is the slack that the items so far leave in each
limit, and what they have lost. It is dropped if a Lagrangian bound on the other items shows that it cannot win. Where
too many remain, those with the lowest bounds go on, as in beam search, and the best one dropped limits the proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.values import Array
from dcopt.solving.native.integer.stages import Stages

_FEW_STATES = 300  # cost less to carry on than to bound
_CANDIDATES = 10  # times the width, that pass a first rough bound; about one in ten then passes the full one
_MOST_PAIRS = 5_000_000  # of a state and an option, at one stage: 40 MB
_ROUNDS = 2  # of new multipliers at a stage; more drop few further states
_MOST_MULTIPLIERS = 32  # that are carried on to the next stage
_DIVISIONS = 4  # of Euclid's algorithm; a divisor that takes more is too fine to matter
_ON_A_MULTIPLE = 1e-9  # of the largest move: far above rounding, and far below a step


@dataclass(frozen=True, eq=False)
class Packing:
    """The options of the best choice below the cutoff, if there is one. No choice loses less than `least_loss`."""

    picks: Array | None
    loss: float
    least_loss: float
    states: int


@dataclass(frozen=True, eq=False)
class Knapsack:
    """Minimise the options' losses plus the worth of the slack that is left, which may not be negative."""

    item: Array  # (options,)
    loss: Array
    moves: Array  # (limits, options): what each adds to the slack
    slack: Array  # (limits,), at the best responses
    prices: Array
    excess: Array  # by which a limit may be passed

    def solve(self, cutoff: float, width: int, deadline: Deadline) -> Packing:
        """Look for a loss below the `cutoff`, with at most `width` states at a stage."""
        usable = self._usable_slack()
        start = np.append(usable, self.prices @ (self.slack - usable))
        option = np.flatnonzero(self.loss < cutoff - start[-1])
        stages = Stages(self.item[option], self.loss[option], self.moves[:, option], self.prices)
        beam = _Beam(stages, start, cutoff, width)
        for stage in range(stages.count):
            if deadline.passed:
                return Packing(None, math.inf, 0.0, beam.work)
            if not beam.advance(stage):
                break
        feasible = np.all(beam.states[:-1] >= -self.excess[:, None], axis=0)
        losses = np.where(feasible, np.append(self.prices, 1) @ beam.states, np.inf)
        if (loss := float(losses.min(initial=np.inf))) >= cutoff:
            return Packing(None, math.inf, beam.least_dropped, beam.work)
        return Packing(option[beam.picks(int(np.argmin(losses)))], loss, min(beam.least_dropped, loss), beam.work)

    def _usable_slack(self) -> Array:
        """Chvátal's rounding: where all moves are multiples of one step, what is left over by that step is lost."""
        usable = self.slack.copy()
        for limit, moves in enumerate(self.moves):
            if step := _common_divisor(moves):
                noise = self.excess[limit] + _off_multiples(moves, step).sum()
                usable[limit] = min(usable[limit], math.floor((usable[limit] + noise) / step) * step + noise)
        return usable


def _common_divisor(values: Array) -> float:
    """Euclid's algorithm. Zero if there is none that is worth having."""
    rests = np.abs(values)
    noise = _ON_A_MULTIPLE * rests.max(initial=0)
    step = 0.0
    for _ in range(_DIVISIONS):
        if not (left := rests[rests > noise]).size:
            return step
        step = float(left.min())
        rests = _off_multiples(values, step)
    return 0.0


def _off_multiples(values: Array, step: float) -> Array:
    return np.asarray(np.abs(values - np.round(values / step) * step))


class _Beam:
    """`states` has a column for each: its slacks, and then its loss."""

    def __init__(self, stages: Stages, start: Array, cutoff: float, width: int) -> None:
        self.states = start[:, None]
        self.least_dropped = cutoff
        self.work = 0
        self._stages = stages
        self._cutoff = cutoff
        self._width = width
        self._few = min(_FEW_STATES, width)
        self._multipliers = np.eye(start.size)[-1:]  # at first, the loss alone is the bound
        self._trail: list[tuple[Array, Array]] = []  # each state's parent, and the option that led to it

    def advance(self, stage: int) -> bool:
        """Let one more item choose. Say whether any state is left."""
        stages = self._stages
        parent, column = self._candidates(stage)
        states = self.states.take(parent, axis=1) + stages.columns.take(column, axis=1)
        kept = np.arange(parent.size)
        if stage + 1 < stages.count and kept.size > self._few:
            if stages.prices.size == 1:
                kept = _undominated(states, stages.prices[0])
            if kept.size > self._few:
                kept = kept[self._promising(stage + 1, states.take(kept, axis=1))]
            states = states.take(kept, axis=1)
        self.work += parent.size
        self.states = states
        self._trail.append((parent[kept], stages.option[column[kept]]))
        return bool(kept.size)

    def picks(self, state: int) -> Array:
        """The options that led to one of the last states."""
        picks = []
        for parent, option in reversed(self._trail):
            picks.append(option[state])
            state = parent[state]
        return np.array([each for each in picks if each >= 0], int)

    def _candidates(self, stage: int) -> tuple[Array, Array]:
        """Pairs of a state and a column, bounded by the one set of multipliers that is best for the state."""
        first, last = self._stages.starts[stage : stage + 2]
        least = self._stages.least(stage, self._multipliers)
        bounds = self.states.T @ self._multipliers.T + least.sum(axis=1)
        dearer = self._multipliers @ self._stages.columns[:, first:last] - least[:, :1]
        best, bounds = bounds.argmax(axis=1), bounds.max(axis=1)
        leading = self._lowest(np.arange(best.size), bounds, _MOST_PAIRS // (last - first))
        bounds = (dearer[best[leading]] + bounds[leading, None]).ravel()
        pairs = np.flatnonzero(bounds < self._cutoff)
        parent, column = np.divmod(self._lowest(pairs, bounds[pairs], _CANDIDATES * self._width), last - first)
        return leading[parent], first + column

    def _promising(self, stage: int, states: Array) -> Array:
        """The states that go on to this stage. Those that look best get multipliers of their own."""
        every = states
        alive = np.arange(states.shape[1])
        bounds = states[-1]
        tried = fresh = self._multipliers
        for done in range(_ROUNDS + 1):
            bounds = np.maximum(bounds, self._stages.bounds(stage, fresh, states))
            kept = np.flatnonzero(bounds < self._cutoff)
            alive, bounds, states = alive[kept], bounds[kept], states.take(kept, axis=1)
            if alive.size <= self._few or done == _ROUNDS:
                break
            leading = np.argpartition(bounds, min(self._width, alive.size - 1))[: self._width]
            fresh = self._stages.multipliers(stage, states[:-1, leading], self._cutoff)
            tried = np.vstack([fresh, tried])
        self._multipliers = self._stages.most_used(stage, tried, every)[:_MOST_MULTIPLIERS]
        return self._lowest(alive, bounds, self._width)

    def _lowest(self, places: Array, bounds: Array, count: int) -> Array:
        if places.size <= count:
            return places
        order = np.argpartition(bounds, count)
        self.least_dropped = min(self.least_dropped, float(bounds[order[count]]))
        return np.asarray(places[order[:count]])


def _undominated(states: Array, price: float) -> Array:
    """Under one limit, the states that no other beats on both slack and profit (Nemhauser and Ullmann, 1969)."""
    slack, loss = states
    order = np.argsort(-slack)
    forgone = (loss + price * slack)[order]
    return np.asarray(order[np.append(True, forgone[1:] < np.minimum.accumulate(forgone)[:-1])])
