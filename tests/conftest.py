import os

# Tests run side by side, so each keeps to one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import json
from types import SimpleNamespace

import pytest

from dcopt.cli import main


def pytest_collection_finish():
    """cvxpy, Pyomo and pandas leave a million objects that the collector need not visit again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def run(capsys):
    """Run the command line in this process."""

    def run(*words):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, json=json.loads(out) if out.startswith("{") else None)

    return run


@pytest.fixture
def file(tmp_path):
    """Write a file in a new folder."""

    def file(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return file
