"""Arrow must write the bytes that Python does, and Python's `csv` must read them back."""

import csv
import io
import logging

import numpy as np
import pytest

from dcopt.common.cells import IntegerCode, objects
from dcopt.files import delimited

ROWS = 40
WORDS = ["mug", "007", "", "a b", "née", "a-b", "\ud800", "x\0", "😀"]
ODD_WORDS = ["=1+1", "-a", "+", "@x", "'=x", "'x", "\tx", "\rx", "a,b", 'a"b', "a\nb", "a\n=b", "a\r"]
EDGES = [0.0, -0.0, np.nan, np.inf, -np.inf, 1e-4, 9.9e-5, 1e9, 1e9 - 0.5, 1e16, 1e300, 5e-324, 0.125, 999.999, -1.001]


def drawn_columns(rng):
    sizes = rng.normal(size=ROWS) * 10.0 ** rng.integers(-9, 20, ROWS)
    yield from (sizes, sizes.round(), rng.choice(EDGES, ROWS), rng.normal(size=ROWS).astype(np.float32))
    yield from (rng.normal(0, 600, ROWS).round(decimals) for decimals in range(5))
    yield from (rng.integers(-size, size, ROWS) for size in (3, 2**62))
    yield rng.random(ROWS) < 0.5
    for cells in (WORDS, [*WORDS * 2, ODD_WORDS[rng.integers(len(ODD_WORDS))]], [*ODD_WORDS, IntegerCode(-5)]):
        yield objects(cells)[rng.integers(len(cells), size=ROWS)]
    yield rng.choice(ODD_WORDS, ROWS)
    yield objects([None, 1.125, 2.0, 3, "=x", True, np.float64(-0.5)])[rng.integers(7, size=ROWS)].tolist()


@pytest.mark.parametrize("bare_integers", [False, True])
def test_arrow_writes_what_python_writes(bare_integers, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "dcopt")
    monkeypatch.setattr(delimited, "_ROWS", 16)
    for seed in range(40):
        table = {f"={at}": column for at, column in enumerate(drawn_columns(np.random.default_rng(seed)))}
        texts = []
        for fewest in (0, np.inf):
            monkeypatch.setattr(delimited, "_FEWEST_CELLS", fewest)
            texts.append(delimited.csv_text(table, bare_integers=bare_integers))
        assert texts[0] == texts[1], seed
    assert caplog.messages == [f"writing row {row} of 40" for row in (1, 17, 33)] * 40


def test_cells_read_back_as_they_were_but_for_an_apostrophe_before_a_formula():
    words, numbers = [*WORDS, *ODD_WORDS], np.random.default_rng(0).normal(0, 600, len(WORDS + ODD_WORDS)).round(3)
    _, *rows = csv.reader(io.StringIO(delimited.csv_text({"word": words, "number": numbers}), newline=""))
    formulas = {"=1+1", "-a", "+", "@x", "'=x", "\tx", "\rx"}
    assert [word for word, _ in rows] == ["'" * (word in formulas) + word for word in words]
    assert [float(number) for _, number in rows] == numbers.tolist()


def test_an_empty_cell_alone_is_still_a_row():
    assert delimited.csv_text({"demand": [1.0, None]}) == 'demand\n1.0\n""\n'
