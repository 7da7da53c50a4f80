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
    start = time.process_time()
    work()
    return time.process_time() - start
shop = {"discount": 0.99, "channels": {"store": {"price": 5, "cost": 1, "unmet": "lost"}}}
fit = taken(lambda: dcopt.fit(sys.argv[1], shop))
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([fit, min(taken(lambda: pandas.read_csv(sys.argv[1])) for _ in range(3)), peak / 2**20]))
"""


def history(items, *, stock):
    """Slow and fast movers that drift and share a season. With stock, about a fifth of the weeks sell out."""
    rng = np.random.default_rng(0)
    drift = np.cumsum(rng.normal(0, 0.03, (items, WEEKS)), axis=1) + 0.3 * np.sin(np.arange(WEEKS) * np.pi / 26)
    means = rng.lognormal(1.5, 1.2, (items, 1)) * np.exp(drift)
    sales = rng.poisson(means * rng.gamma(8, 1 / 8, means.shape))
    table = {
        "date": np.tile(pd.date_range("2024-01-01", periods=WEEKS, freq="7D").strftime("%Y-%m-%d"), items),
        "item": np.repeat([f"SKU{each:06}" for each in range(items)], WEEKS),
        "channel": "store",
        "sales": sales.ravel(),
    }
    if stock:
        levels = np.ceil((means + 2 * np.sqrt(means)) * rng.uniform(0.6, 1.6, means.shape)).astype(int)
        table |= {"sales": np.minimum(sales, levels).ravel(), "stock": levels.ravel()}
    return pd.DataFrame(table)


def main(most):
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for items, stock in ((most // 10, False), (most, False), (most // 10, True), (most, True)):
            history(items, stock=stock).to_csv(path := Path(scratch) / "history.csv", index=False)
            run = subprocess.run([sys.executable, "-c", MEASURE, path], stdout=subprocess.PIPE, check=True)
            fit, read, peak = json.loads(run.stdout)
            figures = f"{fit:.2f} s", f"{read:.2f} s", f"{fit / read:.0f}", f"{peak:.2f} GB"
            rows.append([f"{items:,}", "yes" if stock else "no", *figures])
    publish(
        "docs/fitting.md", "speed", ["Items", "Stock", "Read and fit", "pandas reads", "Ratio", "Peak memory"], rows
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
