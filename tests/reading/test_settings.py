"""Reading and writing files leaves the settings of the user's process alone."""

import csv
import decimal
import locale
import logging
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import MODELS

import dcopt
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table


def settings():
    return [
        csv.field_size_limit(),
        csv.list_dialects(),
        decimal.getcontext().prec,
        locale.setlocale(locale.LC_ALL),
        list(logging.root.handlers),
        list(warnings.filters),
        np.geterr(),
        np.get_printoptions(),
        sys.getrecursionlimit(),
        sys.get_int_max_str_digits(),
        dict(os.environ),
        Path.cwd(),
    ]


@pytest.fixture
def short_cells():
    before = csv.field_size_limit(10)
    yield
    csv.field_size_limit(before)


@pytest.mark.usefixtures("short_cells")
def test_files_change_no_setting(tmp_path):
    def read_and_write():
        dcopt.write(dcopt.solve(dcopt.load(MODELS / "catalogue.toml")), tmp_path / "plan.xlsx")
        read_table(tmp_path / "plan.xlsx", Reading(), ["item", "level"])
        dcopt.fit(MODELS / "history.csv", MODELS / "prices.toml")

    read_and_write()  # libraries add filters of their own when first imported
    before = settings()
    read_and_write()
    assert settings() == before
    assert csv.field_size_limit() == 10


@pytest.mark.usefixtures("short_cells")
def test_a_long_cell_is_read_whatever_limit_the_user_has_set(file):
    cell = "1 " * 100_000 + "2"
    assert read_table(file("t.csv", f'item,values\na,"{cell}"\n'), Reading(), ["item"]).text("values") == [cell]
