"""Error against sample size, and each solver's time, in the three variants. Rewrites the tables of solvers.md."""

from pages import ROOT, publish

import dcopt
from dcopt.solving.general.solvers import SOLVERS

VARIANTS = {name: dcopt.load(ROOT / "models" / f"{name}.toml") for name in ("paper", "lost_sales", "backorder")}
WORKS = {
    "exact": {"method": "exact"},
    "`cuts`, 2,000": {"samples": 2000},
    "`cuts`, 100,000": {"samples": 100_000},
    "`scenarios`, 2,000": {"samples": 2000, "formulation": "scenarios"},
}


def errors():
    rows = []
    for name, model in VARIANTS.items():
        found = dcopt.convergence(model, sizes=(100, 1000, 10_000), repeats=50).rows
        for stratified, random in zip(found[:3], found[3:], strict=True):
            figures = [f"{row[key]:.2g}" for row in (random, stratified) for key in ("distance", "profit_lost")]
            rows.append([name, f"{random['samples']:,}", *figures])
    headers = ["Random: distance", "Random: profit lost", "Stratified: distance", "Stratified: profit lost"]
    publish("solvers.md", "errors", ["Variant", "Samples", *headers], rows)


def times():
    routes = [("native", None)] + [(name, b) for name, each in SOLVERS.items() if each.installed for b in each.backends]
    rows = []
    for name, model in VARIANTS.items():
        for solver, backend in routes:
            row = [name, f"{solver} ({backend})" if backend else solver]
            for options in WORKS.values():
                if solver == "native" and "formulation" in options:
                    row.append("-")
                    continue
                plans = [dcopt.solve(model, solver=solver, backend=backend, **options) for _ in range(3)]
                row.append(f"{1000 * min(plan.build_seconds + plan.solve_seconds for plan in plans):,.1f}")
            distance = abs(dcopt.solve(model, solver=solver, backend=backend).levels - dcopt.closed_form(model)).max()
            rows.append([*row, f"{distance:.0e}"])
    publish("solvers.md", "times", ["Variant", "Solver", *(f"{work} (ms)" for work in WORKS), "Exact: distance"], rows)


if __name__ == "__main__":
    errors()
    times()
