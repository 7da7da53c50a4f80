"""dcopt against the hand-written program, and against itself at ten times the size. Rewrites docs/performance.md.

Each measurement runs alone in a new process. Times include building and leave out imports. Memory is
the growth of the process's peak resident size, which needs Linux.
"""

import json
import subprocess
import sys
import time

import processes
from catalogues import catalogue
from pages import ROOT, publish
from processes import seconds

import dcopt

PAGE = "docs/performance.md"


def work(who, items, samples, limits):
    """A function that does the job once, and returns its objective."""
    model, rows = catalogue(items, limits)
    scenarios = dcopt.sample(model, samples)
    if who.isupper():
        from baseline import solve_by_hand

        return lambda: solve_by_hand(model, rows, scenarios, who)
    return lambda: checked(dcopt.solve(model, scenarios=scenarios, solver=None if who == "default" else who))


def checked(plan):
    if plan.gap > 1e-6 or not all(each.binding for each in plan.constraints.values()):
        raise SystemExit(f"the gap is {plan.gap}, or a limit does not bind")
    return plan.objective


def measure(*case, patience=None):
    return processes.measure(__file__, *case, patience=patience)


def fastest_baseline(*case):
    """A solver is stopped once it has clearly lost."""
    runs = {}
    for solver in ("ECOS", "CLARABEL", "HIGHS"):
        patience = 6 + 1.2 * min(run["seconds"] for run in runs.values()) if runs else None
        if run := measure(solver, *case, patience=patience):
            runs[solver] = run
    return min(runs.items(), key=lambda each: each[1]["seconds"])


def against_baseline():
    rows = []
    for label, case, routes in (
        ("1 item, 100,000 scenarios, a budget", (1, 100_000, 1), ("ecos", "default")),
        ("500 items, 1,000 scenarios, 3 limits", (500, 1000, 3), ("default",)),
    ):
        solver, hand = fastest_baseline(*case)
        for route in routes:
            ours = measure(route, *case)
            if (difference := abs(ours["objective"] / hand["objective"] - 1)) > 1e-6:
                raise SystemExit(f"{label}: the objectives differ by {difference:.0e}")
            rows.append(
                [
                    label,
                    "`cuts` with ECOS" if route == "ecos" else "default",
                    f"{seconds(hand)}, {hand['grown']:,.0f} MB ({solver})",
                    f"{seconds(ours)}, {ours['grown']:,.0f} MB",
                    f"{hand['seconds'] / ours['seconds']:,.0f}",
                    f"{difference:.0e}",
                ]
            )
    publish(PAGE, "baseline", ["Work", "Route", "By hand", "dcopt", "Times faster", "Objectives differ by"], rows)


def scaling():
    runs = {
        "500 items, 1,000 scenarios": (measure("default", 500, 1000, 3), None),
        "5,000 items, 1,000 scenarios": (measure("default", 5000, 1000, 3), "500 items, 1,000 scenarios"),
        "500 items, 10,000 scenarios": (measure("default", 500, 10_000, 3), "500 items, 1,000 scenarios"),
    }
    rows = [
        [label, seconds(run), f"{run['grown']:,.0f} MB", f"{run['peak']:,.0f} MB"]
        + [f"{run[key] / runs[tenth][0][key]:.1f}" if tenth else "" for key in ("seconds", "grown")]
        for label, (run, tenth) in runs.items()
    ]
    publish(
        PAGE, "scaling", ["Work (3 limits bind)", "Time", "Memory", "Whole process", "Time ratio", "Memory ratio"], rows
    )


def best_of(repeats, job):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return seconds({"seconds": min(times)}), result


def commands():
    def process(*words):
        return best_of(5, lambda: subprocess.run([sys.executable, *words], cwd=ROOT, check=True, capture_output=True))[
            0
        ]

    paper = dcopt.paper_model()
    # No two periods are alike, and each cycle has slumps, so that nothing can be skipped.
    year = paper.with_values({"season": [0.2 + 0.1 * (7 * week % 13) + week / 200 for week in range(52)], "x1": 1000})
    taken, plan = best_of(2, lambda: dcopt.solve(year, horizon=52))
    finest = dcopt.solve(year, horizon=52, grid=513)
    error = max(abs(plan.levels - finest.levels).max(), abs(plan.targets - finest.targets).max())
    overstocked = paper.with_values({"x1": 1000})
    rows = [
        ["`dcopt reproduce`, whole process", process("-m", "dcopt", "reproduce")],
        [f"52 different periods; all levels within {error:.2g} units of a grid four times as fine", taken],
        [
            "10,000 paths of 100 periods, from no stock",
            best_of(3, lambda: dcopt.simulate(paper, periods=100, paths=10_000))[0],
        ],
        [
            "the same from a full store, recursion included",
            best_of(3, lambda: dcopt.simulate(overstocked, periods=100, paths=10_000))[0],
        ],
    ]
    publish(PAGE, "commands", ["Work", "Time"], rows)


if __name__ == "__main__":
    parts = {"baseline": against_baseline, "scaling": scaling, "commands": commands}
    if sys.argv[1:] and sys.argv[1].startswith("["):
        who, *case = json.loads(sys.argv[1])
        work(who, 1, 10, 1)()  # imports
        job = work(who, *case)
        processes.measure_here(lambda: job, 1 if who.isupper() else 3)
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
