import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import dcopt

pytestmark = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a POSIX shell and /dev/full")


def shell(line, **variables):
    command = line.replace("dcopt", f"'{sys.executable}' -m dcopt", 1)
    return subprocess.run(command, shell=True, capture_output=True, cwd=ROOT, env=os.environ | variables, check=False)


def test_a_pipe_gets_utf_8(tmp_path):
    dcopt.save(dcopt.paper_model().with_values({"name": "急須 é"}), tmp_path / "model.toml")
    done = shell(f"dcopt solve {tmp_path}/model.toml --format csv", PYTHONIOENCODING="cp1252")
    assert done.stdout.decode().splitlines()[1].startswith("急須 é,store")


@pytest.mark.parametrize(
    ("line", "message"),
    [("example > /dev/full", "No space left"), ("--help > /dev/full", "No space left"), ("example >&-", "is closed")],
)
def test_an_output_that_takes_nothing_is_one_clear_error(line, message):
    done = shell(f"dcopt {line}")
    assert (done.returncode, done.stderr.count(b"\n"), message in done.stderr.decode()) == (2, 1, True)


def test_a_closed_standard_error_loses_no_result():
    assert shell("dcopt example 2>&-").stdout.decode() == dcopt.example()


def test_ctrl_c_while_the_libraries_load_is_one_line():
    script = """
import runpy, signal, sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupt())
runpy.run_module("dcopt", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script, "example"], capture_output=True, cwd=ROOT, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"dcopt: interrupted\n")
