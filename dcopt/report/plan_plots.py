"""Plots of one model's plan, policy and simulation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dcopt.analysis.evaluation import Evaluation
from dcopt.analysis.landscape import landscape
from dcopt.common.display import amount, heading_of
from dcopt.common.values import Array
from dcopt.fitting.result import Fit
from dcopt.model import profit
from dcopt.model.arrival.equivalent import at_arrival, is_timed, weighs_leftovers
from dcopt.model.catalogue import has_links, labelled
from dcopt.periods.policy import Policy, rule_of, states_of
from dcopt.periods.simulation import Simulation
from dcopt.plans.plan import Stocking
from dcopt.solving.horizon.plan import HorizonPlan

Marks = dict[str, Array]  # levels by what they are; the first is the main one

_GREY = "0.6"
_MOST_PANELS, _MOST_EFFECTS = 4, 24


def _plan(figure: Figure, plan: Stocking) -> None:
    _marked(figure, plan, {"plan": plan.levels})


def _evaluation(figure: Figure, result: Evaluation) -> None:
    best = {} if result.optimum is None else {"optimum": result.optimum.levels}
    _marked(figure, result, best | {"these levels": result.levels})


def _marked(figure: Figure, plan: Stocking, marks: Marks) -> None:
    if plan.model.shape == (1, 2) and not has_links(plan.model):
        _contours(figure, plan, marks)
    elif plan.model.shape == (1, 1):
        _curve(figure, plan, marks)
    else:
        _totals(figure, plan, marks)


def _profit_label(plan: Stocking) -> str:
    return f"expected profit{', looking ahead' if weighs_leftovers(plan.model) else ' per period'} (money)"


def _contours(figure: Figure, plan: Stocking, marks: Marks) -> None:
    axes, land = figure.subplots(), landscape(plan, *marks.values())
    grid = land.first, land.second
    steps = MaxNLocator(12).tick_values(np.quantile(land.profit, 0.25), land.profit.max())
    filled = axes.contourf(*grid, land.profit, steps, cmap="Blues", extend="min", alpha=0.75)
    figure.colorbar(filled, label=_profit_label(plan), format=lambda value, _: amount(value))
    handles: list[Any] = []
    crossing = {name: room for name, room in land.rooms.items() if room.min() < 0}
    for at, (name, room) in enumerate(crossing.items(), 1):
        axes.contourf(*grid, room, [-np.inf, 0], colors="white", alpha=0.6)
        axes.contourf(*grid, room, [-np.inf, 0], colors="none", hatches=["//"]).set_edgecolor(_GREY)
        if room.max() > 0:
            axes.contour(*grid, room, [0], colors=f"C{at}", linewidths=2, zorder=3)
            handles.append(Line2D([], [], color=f"C{at}", linewidth=2, label=name))
    if crossing:
        handles.append(Patch(facecolor="white", edgecolor=_GREY, hatch="//", label="not feasible"))
    for (name, levels), marker in zip(marks.items(), "*o", strict=False):
        label = f"{name} ({amount(levels[0, 0], 4)}; {amount(levels[0, 1], 4)})"
        style: dict[str, Any] = {
            "markersize": 16 if marker == "*" else 9,
            "color": "gold" if marker == "*" else "crimson",
        }
        handles += axes.plot(*levels[0], marker, markeredgecolor="black", label=label, zorder=4, clip_on=False, **style)
    first, second = plan.model.channels
    axes.set(xlabel=f"{first} level (units)", ylabel=f"{second} level (units)")
    figure.legend(handles=handles, loc="outside upper left", ncols=min(len(handles), 3), frameon=False)


def _curve(figure: Figure, plan: Stocking, marks: Marks) -> None:
    axes, model = figure.subplots(), at_arrival(plan.model)
    levels = np.linspace(0, 1.6 * max(*(each.max() for each in marks.values()), model.demand.mean.max(), 1e-9), 200)
    axes.plot(levels, profit.profits(model, levels[:, None, None]).ravel())
    for name, each in marks.items():
        axes.plot(each[0, 0], profit.profit(model, each), "o", markersize=9, label=f"{name} ({amount(each[0, 0], 4)})")
    axes.set(xlabel=f"{model.channels[0]} level (units)", ylabel=_profit_label(plan))
    axes.legend()


def _totals(figure: Figure, plan: Stocking, marks: Marks) -> None:
    stock = "projected stock" if is_timed(plan.model) else "on hand"
    axes = figure.subplots()
    bars = {stock: np.maximum(plan.projected, 0), "expected demand": plan.expected_demand} | marks
    places, width = np.arange(len(plan.model.channels)), 0.8 / len(bars)
    for at, (name, values) in enumerate(bars.items()):
        axes.bar(places + (at + 0.5) * width - 0.4, values.sum(axis=0), width, label=name)
    axes.set_xticks(places, plan.model.channels)
    axes.set(xlabel="channel", ylabel="units, summed over items")
    figure.legend(loc="outside upper center", ncols=len(bars), frameon=False)


def _horizon(figure: Figure, plan: HorizonPlan) -> None:
    axes, periods = figure.subplots(), np.arange(1, len(plan.targets) + 1)
    for at, channel in enumerate(plan.model.channels):
        axes.step(periods, plan.targets[:, at], "o-", where="mid", markersize=4, label=channel)
        axes.plot(1, plan.levels[0, at], "*", color=f"C{at}", markersize=14, label=f"{channel}, from today's stock")
    axes.set(xlabel="period", ylabel="level to order towards (units)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)


def _policy(figure: Figure, policy: Policy) -> None:
    axes, rule, (first, second) = figure.subplots(), rule_of(policy), policy.model.channels
    (y1, y2), right, top = policy.target, rule.grids[0][-1], rule.grids[1][-1]
    across, up = np.linspace(y1, right, 100), np.linspace(y2, top, 100)
    z1, z2 = policy.z1(up), policy.z2(across)
    axes.fill_between([0, y1], 0, y2, color="#cfe3f5", label="Φ1: order up to y*")
    axes.fill_between(across, 0, z2, color="#fde3c4", label=f"Φ2: order for {second} only")
    axes.fill_betweenx(up, 0, z1, color="#d5ecd0", label=f"Φ3: order for {first} only")
    axes.set_facecolor("#f1f1f1")
    axes.fill([], [], color="#e4e4e4", label="Φ4: order nothing")
    axes.plot(z1, up, color="C2", linewidth=2, label="z1")
    axes.plot(across, z2, color="C1", linewidth=2, label="z2")
    states = states_of(policy)[1:]
    for state, levels in zip(states, policy(states), strict=True):
        axes.plot(*state, ".", color="0.3")
        if np.any(levels > state):
            axes.annotate(
                "",
                levels,
                state,
                arrowprops={"arrowstyle": "->", "color": "0.35", "shrinkB": 6 if np.all(levels > state) else 1},
            )
    axes.plot(
        y1,
        y2,
        "*",
        color="gold",
        markeredgecolor="black",
        markersize=16,
        zorder=5,
        label=f"y* ({amount(y1, 4)}; {amount(y2, 4)})",
    )
    axes.set(xlabel=f"{first} stock (units)", ylabel=f"{second} stock (units)", xlim=(0, right), ylim=(0, top))
    axes.set_title("From stock on hand to the level ordered up to")
    figure.legend(loc="outside right center", frameon=False)


def _simulation(figure: Figure, result: Simulation) -> None:
    channels, periods = result.model.channels[:_MOST_PANELS], np.arange(1, result.periods + 1)
    figure.set_figheight(1.4 + 2 * len(channels))
    panels = figure.subplots(len(channels), sharex=True, squeeze=False)[:, 0]
    for at, (axes, channel) in enumerate(zip(panels, channels, strict=True)):
        for colour, (name, play) in enumerate(result.plays.items()):
            style = {"color": f"C{colour}", "marker": "." if result.periods <= 30 else None}
            axes.plot(periods, play.levels[:, at], label=f"{name}: after ordering", **style)
            axes.plot(
                periods,
                play.stock[:, 1, at],
                linestyle="--",
                label=f"{name}: left at the end (mean, 10-90%)",
                **style,
            )
            axes.fill_between(
                periods,
                play.stock[:, 0, at],
                play.stock[:, 2, at],
                color=f"C{colour}",
                alpha=0.15,
                linewidth=0,
            )
        axes.axhline(0, color=_GREY, linewidth=0.8)
        axes.set(ylabel=f"{channel} stock (units)")
    panels[-1].set(xlabel="period")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)


def _fit(figure: Figure, fit: Fit) -> None:
    if not (effects := [each for each in fit.effects if each["estimate"] is not None]):
        return _fitted_demand(figure, fit)
    axes = figure.subplots()
    shown = (
        sorted(effects, key=lambda each: -abs(each["effect"]))[:_MOST_EFFECTS]
        if len(effects) > _MOST_EFFECTS
        else effects
    )
    for at, each in enumerate(shown):
        colour = "C0" if each["effect"] else _GREY
        axes.plot([each["low"], each["high"]], [at, at], color=colour, linewidth=2)
        axes.plot(each["estimate"], at, "o", color=colour)
    prefixes = [f"{each['item']}: " if len(fit.model.items) > 1 else "" for each in shown]
    axes.set_yticks(
        range(len(shown)),
        [f"{p}{e['stock_of']} stock on {e['channel']} demand" for p, e in zip(prefixes, shown, strict=True)],
    )
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="units of demand per unit of stock", ylim=(len(shown) - 0.5, -0.5))
    axes.set_title(f"Stock effects with {fit.confidence * 100:g}% intervals (grey: set to zero)")
    return None


def _fitted_demand(figure: Figure, fit: Fit) -> None:
    axes, model = figure.subplots(), fit.model
    low, high = model.demand.quantile(np.array([0.1, 0.9])[:, None, None])
    table = labelled(model, mean=model.demand.mean, low=low, high=high)
    rows = np.argsort(-table["mean"], kind="stable")[:_MOST_EFFECTS]
    places, names = np.arange(rows.size), (table["item"] + ": " if len(model.items) > 1 else "") + table["channel"]
    axes.hlines(places, table["low"][rows], table["high"][rows], linewidth=2)
    axes.plot(table["mean"][rows], places, "o")
    axes.set_yticks(places, names[rows])
    axes.set(xlabel="units per period (mean, 10-90%)", xlim=(0, None), ylim=(rows.size - 0.5, -0.5))
    largest = f", the largest {rows.size} rows" if rows.size < names.size else ""
    axes.set_title(f"{heading_of(fit)}{largest}\nThe history cannot tell any stock effect")


PAINTERS: dict[type, Callable[[Figure, Any], None]] = {
    Stocking: _plan,
    Evaluation: _evaluation,
    HorizonPlan: _horizon,
    Policy: _policy,
    Simulation: _simulation,
    Fit: _fit,
}
