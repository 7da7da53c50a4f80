"""Whole commands, from the start of a process to its end, beside plain libraries. Writes docs/performance.md.

`python benchmarks/file_to_file.py [SHARE]` runs at this share of the full sizes, and then only prints.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pages import ROOT, publish
from processes import megabytes, seconds
from tabulate import tabulate

PAPER = ROOT / "models/paper.toml"
DCOPT = [sys.executable, "-m", "dcopt", "solve"]
PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1]).iloc[:, :9].to_csv(sys.argv[2], index=False)"
IMPORTS = [sys.executable, "-c", "import numpy, scipy.special"]
HEADERS = ["Whole process", "Time", "Peak memory", "Plain libraries", "Ratio", "A tenth of the items", "Ratio"]
CATALOGUES = (  # words, items, whole packs, kind, turns
    ("CSV to order list", 200_000, False, "plain", 3),
    ("in whole packs", 1_000_000, True, "plain", 1),
    ("shipped from the store", 100_000, False, "shared", 1),
    ("in packs, with suppliers' terms, gap 1e-4", 20_000, True, "terms", 1),
)
# An installed package has its bytecode, so that no run compiles it.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def apart(job, *arguments):
    """In a process of its own, imports and all, since a child's peak of memory starts from its parent's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(job, arguments)


def write_normal(path):
    import dcopt

    demand = {f"{channel}.base_demand": dcopt.Normal(300, 50) for channel in ("store", "online")}
    dcopt.save(dcopt.load(PAPER).with_values(demand), path)


def write_catalogue(folder, items, packs, kind):
    """An item table and its model, under a budget that binds."""
    import shop
    import tomli_w
    from shop import shipped_from_store, with_terms

    rows = shop.table(items, packs=packs, suppliers=max(items // 20, 1) if kind == "terms" else 20)
    cash = {"kind": "budget", "on": "orders", "max": float(0.9 * (rows["cost"] * rows["mean"]).sum())}
    model = {"discount": 0.98, "items": "items.csv", "constraints": {"cash": cash}}
    if kind == "terms":
        rows, model["suppliers"] = with_terms(rows)
    if kind == "shared":
        rows = shipped_from_store(rows, own_stock=False)
    rows.to_csv(folder / "items.csv", index=False)
    (folder / "model.toml").write_text(tomli_w.dumps(model))


def catalogue(scratch, items, packs, kind):
    """The commands of dcopt and of pandas for a new catalogue."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    apart(write_catalogue, folder, items, packs, kind)
    ours = [*DCOPT, folder / "model.toml", "--orders", folder / "orders.csv"]
    if kind == "terms":
        ours += ["--mip-gap", "1e-4"]  # as far as the search under terms can prove at these sizes
    return ours, [sys.executable, "-c", PANDAS, folder / "items.csv", folder / "copy.csv"]


def run(command):
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=ENVIRONMENT)
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed: {errors.decode()}")
    return {"seconds": time.perf_counter() - start, "peak": usage.ru_maxrss / 1024}


def figures(turns, command, *others):
    """The commands take turns, so that a busy spell slows them all. Each counts with its best run."""
    runs = [[run(each) for each in (command, *others)] for _ in range(turns)]
    ours, *theirs = (min(own, key=lambda each: each["seconds"]) for own in zip(*runs, strict=True))
    yield from (seconds(ours), megabytes(ours["peak"]))
    for other in theirs:
        yield from (seconds(other), f"{ours['seconds'] / other['seconds']:.2f}")


def start_rows(scratch):
    apart(write_normal, normal := Path(scratch, "normal.toml"))
    for work, path in (("`dcopt solve models/paper.toml`", PAPER), ("The same with normal demand", normal)):
        yield [work, *figures(10, [*DCOPT, path], IMPORTS), "", ""]


def catalogue_rows(scratch, share):
    for words, items, packs, kind, turns in CATALOGUES:
        items = int(items * share)
        ours, pandas = catalogue(scratch, items, packs, kind)
        tenth, _ = catalogue(scratch, items // 10, packs, kind)
        yield [f"{items:,} items, {words}", *figures(turns, ours, pandas, tenth)]


def main(share):
    with tempfile.TemporaryDirectory() as scratch:
        rows = [*start_rows(scratch), *catalogue_rows(scratch, share)]
    if share == 1:
        publish("docs/performance.md", "files", HEADERS, rows)
    else:
        print(tabulate(rows, HEADERS, disable_numparse=True))


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1)
