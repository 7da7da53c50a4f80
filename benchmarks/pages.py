"""Putting measured tables into the docs."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from tabulate import tabulate

ROOT = Path(__file__).parent.parent


def machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "pyomo", "highspy"))
    system = f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}"
    return f"{system}, Python {platform.python_version()}, {packages}"


def publish(page, name, headers, rows):
    """Print a table, and put it between the page's two markers of this name. The page names the machine at its end."""
    table = tabulate(rows, headers, tablefmt="github", disable_numparse=True)
    print(table, end="\n\n", flush=True)
    path, start, end = ROOT / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    block = f"{start}\n{table}\n{end}"
    text, found = re.subn(f"{start}.*?{end}", lambda _: block, path.read_text("utf-8"), flags=re.DOTALL)
    if not found:
        raise SystemExit(f"{page} has no markers {start} and {end}")
    text = re.sub(r"\nMeasured on .*\n", "", text)
    path.write_text(f"{text.rstrip()}\n\nMeasured on {machine()}.\n", "utf-8")
