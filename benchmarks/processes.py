"""Measuring a job alone in a new process. Memory is the process's peak resident size, which needs Linux and glibc."""

import ctypes
import gc
import json
import re
import subprocess
import sys
import time
from pathlib import Path


def resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak():
    """Hand back the memory that setting up has freed. A job that used it again would seem to need none."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def measure_here(prepare, repeats):
    """Print the best time of the jobs that `prepare` makes, and the memory of the first. Quick jobs get more runs."""
    import dcopt.public  # times and memory leave out imports, which dcopt makes on first use
    import dcopt.solving.native.solver  # noqa: F401

    times = []
    while len(times) < repeats or (repeats > 1 and len(times) < 15 and sum(times) < 2):
        job = prepare()
        if not times:
            reset_peak()
            before = resident("VmRSS")
        start = time.perf_counter()
        objective = job()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = resident("VmHWM")
    print(json.dumps({"seconds": min(times), "grown": peak - before, "peak": peak, "objective": objective}))


def measure(script, *case, patience=None):
    """What the script prints for this case, or None if it took longer than `patience`."""
    try:
        run = subprocess.run([sys.executable, script, json.dumps(case)], stdout=subprocess.PIPE, timeout=patience)
    except subprocess.TimeoutExpired:
        return None
    if run.returncode:
        raise SystemExit(f"{case} failed")
    return json.loads(run.stdout.splitlines()[-1])


def seconds(run):
    return f"{run['seconds'] * 1000:.3g} ms" if run["seconds"] < 0.9995 else f"{run['seconds']:.3g} s"


def megabytes(size):
    return f"{size:,.0f} MB"
