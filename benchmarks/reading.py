"""The time and memory to read a history, beside pandas' `read_csv` of the same file. Writes docs/histories.md.

`python benchmarks/reading.py [SHARE]` runs at this share of the full sizes, and then only prints.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pages import publish

from dcopt.histories.form import Form
from dcopt.histories.read import read_history
from dcopt.reading.options import Reading

PRICES = {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 3, "unmet": "lost"}}}
WEEKS = pd.date_range("2023-01-02", periods=104, freq="7D").astype(str)


def weekly(items):
    rng, names = np.random.default_rng(0), [f"sku{at}" for at in range(items)]
    table = pd.MultiIndex.from_product([WEEKS, names], names=["date", "item"]).to_frame(index=False)
    return table.assign(channel="store", sales=rng.poisson(np.tile(rng.lognormal(1, 1.2, items), 104)))


def with_stock(items):
    table = weekly(items)
    return table.assign(stock=table.sales + np.random.default_rng(1).poisson(3, len(table)))


def wide(items):
    return weekly(items).pivot(index="item", columns="date", values="sales").reset_index()


def order_lines(lines):
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.choice(rng.integers(0, 104 * 7 * 86400, lines // 3), lines))
    times = np.datetime64(WEEKS[0], "s") + seconds.astype("m8[s]")
    return pd.DataFrame({"date": times, "item": rng.zipf(1.2, lines) % 10_000, "sales": rng.geometric(0.5, lines)})


def write(make, size, path):
    make(size).to_csv(path, index=False)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(path, every):
    def ours():
        history = read_history(path, PRICES, Reading(), Form(every))
        return history.sales, history.sold_out, history.model, history.warnings

    taken, peak = seconds(ours), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return taken, peak, min(seconds(lambda: pd.read_csv(path)) for _ in range(2))


def main(share):
    rows = []
    # A process for each step, so that the peak of memory is the reader's own.
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1, None, (), 1) as pool:
        for form, make, unit, every, sizes in (
            ("A row per week", weekly, "items", None, (1_000, 10_000)),
            ("The same with stock", with_stock, "items", None, (1_000, 10_000)),
            ("A column per week", wide, "items", None, (1_000, 10_000)),
            ("Order lines, by week", order_lines, "lines", "week", (500_000, 5_000_000)),
        ):
            for size in (int(share * each) for each in sizes):
                pool.apply(write, (make, size, path := Path(folder, "history.csv")))
                taken, peak, pandas = pool.apply(measure, (path, every))
                rows.append([form, f"{size:,} {unit}", f"{taken:.2f} s", f"{taken / pandas:.1f}", f"{peak:.2f} GB"])
    if share == 1:
        publish("docs/histories.md", "reading", ["Form", "Size", "Time", "Times `read_csv`", "Peak memory"], rows)
    else:
        print(*rows, sep="\n")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1)
