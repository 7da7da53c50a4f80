"""For the examples in docstrings. The tests' own fixtures are in tests/conftest.py."""

import importlib.util
import shutil

import pytest


@pytest.fixture(autouse=True)
def _a_doctest_writes_into_a_new_folder(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        if request.node.name.endswith(".ipopt") and not (shutil.which("ipopt") or importlib.util.find_spec("casadi")):
            pytest.skip("needs Ipopt")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
