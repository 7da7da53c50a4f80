"""How long `backtest` takes on a shop in packs under a budget, against an earlier commit. Rewrites docs/backtest.md.

python benchmarks/backtest_speed.py REVISION [ITEMS]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import shop
from fitting_speed import weekly_sales
from pages import ROOT, publish
from processes import measure

import dcopt

# The periods of each kind. The solver takes nearly all the time of the last two, and as much in every period.
KINDS = {"Sales alone": 26, "Sales and stock": 26, "Suppliers' terms": 2, "Shared stock": 2}
COMPARED = ("Sales alone", "Sales and stock")


def priced(kind, items):
    """The shop's table and its model. An earlier commit may lack what the other benchmarks import."""
    rows = shop.table(items, packs=True, suppliers=items // 20)
    if kind == "Suppliers' terms":
        from shop import with_terms

        table, terms = with_terms(rows)
        return rows, dcopt.build(discount=0.98, items=table, suppliers=terms, constraints=shop.model(rows).constraints)
    if kind == "Shared stock":
        from sharing import web_shop

        return shop.table(items, packs=True), web_shop(items, own_stock=True, packs=True, shared=True)
    return rows, shop.model(rows)


def timed(function, taken, *arguments):
    start = time.thread_time()
    outcome = function(*arguments)
    taken.append(time.thread_time() - start)
    return outcome


def replay_here(kind, items, with_solves):
    rows, model = priced(kind, items)
    history, solves = weekly_sales(rows, stock=kind == "Sales and stock"), []
    if with_solves:
        from dcopt.backtesting import replay

        replay.optimise = partial(timed, replay.optimise, solves)
    start, used = time.perf_counter(), time.process_time()
    result = dcopt.backtest(history, model, periods=KINDS[kind])
    times = {"seconds": time.perf_counter() - start, "processor": time.process_time() - used, "solving": sum(solves)}
    print(json.dumps(times | {"profit": result.rows[0]["profit"]}))


def replayed_by(source, *case):
    os.environ["PYTHONPATH"] = str(source)
    return measure(__file__, *case)


def main(revision, items=2000):
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", revision, "dcopt"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for kind, periods in KINDS.items():
            now, against = replayed_by(ROOT, kind, int(items), True), ["-"] * 3
            if kind in COMPARED:
                then = replayed_by(earlier, kind, int(items), False)
                faster, gain = then["seconds"] / now["seconds"], now["profit"] / then["profit"] - 1
                against = [f"{then['seconds']:.1f} s", f"{faster:.1f}", f"{gain:+.1%}"]
            rows.append(
                [kind, periods, *(f"{now[key]:.1f} s" for key in ("seconds", "processor", "solving")), *against]
            )
    headers = ["Shop", "Periods", "Time", "Processor time", "Solving", f"At {revision}", "Times faster", "Profit"]
    publish("docs/backtest.md", "speed", headers, rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    replay_here(*json.loads(sys.argv[1])) if sys.argv[1].startswith("[") else main(*sys.argv[1:])
