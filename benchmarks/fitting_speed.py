"""How long `fit` takes, against pandas reading the same file. Rewrites a table of docs/fitting.md.

python benchmarks/fitting_speed.py [ITEMS]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pages import publish

WEEKS = 104
# In a process of its own, so that the peak of memory is the fit's.
MEASURE = """
import json, sys, time, dcopt, pandas
def taken(work):
    start, used = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - start, time.process_time() - used
shop = {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 1, "unmet": "lost"}}}
first = taken(lambda: dcopt.fit(sys.argv[1], shop))
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
fit = min(first, *(taken(lambda: dcopt.fit(sys.argv[1], shop)) for _ in range(2)))
read = min(taken(lambda: pandas.read_csv(sys.argv[1]))[0] for _ in range(3))
controlled = [taken(lambda: dcopt.fit(sys.argv[2], shop, controls=each))[0] for each in ("promo", "promo,price,month")]
print(json.dumps([*fit, read, peak / 2**20, [each / fit[0] for each in controlled]]))
"""


def weekly_sales(rows, *, stock):
    """Each row's mean drifts, and all share a season. With stock, about a fifth of the weeks would sell out."""
    rng = np.random.default_rng(0)
    drift = np.cumsum(rng.normal(0, 0.03, (len(rows), WEEKS)), axis=1) + 0.3 * np.sin(np.arange(WEEKS) * np.pi / 26)
    means = rows["mean"].to_numpy()[:, None] * np.exp(drift)
    sales = rng.poisson(means * rng.gamma(8, 1 / 8, means.shape))
    table = {"date": np.tile(pd.date_range("2024-01-01", periods=WEEKS, freq="7D").strftime("%Y-%m-%d"), len(rows))}
    table |= {key: rows[key].to_numpy().repeat(WEEKS) for key in ("item", "channel")} | {"sales": sales.ravel()}
    if stock:
        levels = np.ceil((means + 2 * np.sqrt(means)) * rng.uniform(0.6, 1.6, means.shape)).astype(int)
        lost = (rows["unmet"] == "lost").to_numpy()[:, None]
        table |= {"sales": np.where(lost, np.minimum(sales, levels), sales).ravel(), "stock": levels.ravel()}
    return pd.DataFrame(table)


def history(items, *, stock):
    """Slow and fast movers in one channel."""
    names, means = [f"SKU{each:06}" for each in range(items)], np.random.default_rng(2).lognormal(1.5, 1.2, items)
    return weekly_sales(pd.DataFrame({"item": names, "channel": "store", "unmet": "lost", "mean": means}), stock=stock)


def promoted(table):
    """With a tenth of the weeks at twice the sales and stock, and with prices that change."""
    rng = np.random.default_rng(1)
    promo = 1 * (rng.random(len(table)) < 0.1)
    doubled = {name: table[name] * (1 + promo) for name in ("sales", "stock") if name in table}
    return table.assign(**doubled, promo=promo, price=rng.choice([4, 4.5, 5], len(table)))


def main(most):
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for items, stock in ((most // 10, False), (most, False), (most // 10, True), (most, True)):
            table, paths = history(items, stock=stock), [Path(scratch) / name for name in ("plain.csv", "promoted.csv")]
            table.to_csv(paths[0], index=False)
            promoted(table).to_csv(paths[1], index=False)
            run = subprocess.run([sys.executable, "-c", MEASURE, *paths], stdout=subprocess.PIPE, check=True)
            fit, used, read, peak, controlled = json.loads(run.stdout)
            figures = f"{fit:.2f} s", f"{used:.2f} s", f"{read:.2f} s", f"{fit / read:.0f}", f"{peak:.2f} GB"
            rows.append([f"{items:,}", "yes" if stock else "no", *figures, *(f"{each:.1f}×" for each in controlled)])
    headers = ["Items", "Stock", "Read and fit", "Processor time", "pandas reads", "Ratio", "Peak memory"]
    publish("docs/fitting.md", "speed", [*headers, "With promo", "With promo, price, month"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
