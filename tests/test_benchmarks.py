"""The benchmarks' way of measuring memory, and what they measure against."""

import json
import platform
import subprocess
import sys
from pathlib import Path

import pytest
import shop
from channels_by_hand import solve_channels

import dcopt

SCRIPT = """
from processes import measure_here

def fill():
    return [b"x" * 2**15 for _ in range(2**10)]  # 32 MB, in pieces small enough to come from the heap

def prepare():
    last = fill()[-1]  # holds the top of the heap, so that the rest is freed but stays resident
    return lambda: len(fill()) + len(last)

measure_here(prepare, 1)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the benchmarks need Linux and glibc")
def test_memory_counts_where_a_job_reuses_what_its_setting_up_freed():
    folder = Path(__file__).parents[1] / "benchmarks"
    printed = subprocess.run([sys.executable, "-B", "-c", SCRIPT], cwd=folder, capture_output=True, check=True).stdout
    assert json.loads(printed)["grown"] == pytest.approx(32, abs=2)


def test_the_program_by_hand_for_two_channels_has_the_same_optimum():
    rows = shop.table(5, packs=True)
    model = shop.model(rows)
    limits = [(model.cost, model.constraints["cash"].max)]
    assert solve_channels(model, rows, limits, "HiGHS", True) == pytest.approx(dcopt.solve(model).profit, rel=2e-6)
