"""A linear program in the LP and MPS formats, keeping to what CBC, GLPK, HiGHS, SCIP and Gurobi read alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array
from dcopt.model.rows import Matrix

_WIDTH = 200  # some readers take no more than 255 characters a line


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearProgram:
    """Maximise gains · x subject to matrix @ x ≥ bounds, or = bounds where `equal`."""

    columns: list[str]
    gains: Array
    lower: Array
    upper: Array
    integer: Array
    rows: list[str]
    matrix: Matrix
    bounds: Array
    equal: Array


def lp_lines(program: LinearProgram) -> Iterator[str]:
    names, matrix = program.columns, program.matrix.tocsr()

    def terms(weights: Array, columns: Array) -> list[str]:
        return [f"{w:+} {names[at]}" for w, at in zip(weights.tolist(), columns.tolist(), strict=True)]

    yield "Maximize"
    yield from _wrapped(["profit:", *terms(program.gains, np.arange(len(names)))])
    yield "Subject To"
    for at, (name, bound) in enumerate(zip(program.rows, program.bounds.tolist(), strict=True)):
        span = slice(*matrix.indptr[at : at + 2])
        left = terms(matrix.data[span], matrix.indices[span]) or [f"0 {names[0]}"]
        yield from _wrapped([f"{name}:", *left, f"{'=' if program.equal[at] else '>='} {bound}"])
    yield "Bounds"
    for name, low, high in zip(names, program.lower.tolist(), program.upper.tolist(), strict=True):
        if low == high:
            yield f" {name} = {low}"
        elif high < np.inf:
            yield f" {low} <= {name} <= {high}"
        else:
            yield f" {name} free" if low == -np.inf else f" {name} >= {low}"
    if program.integer.any():  # CBC takes a short or empty heading for a variable
        yield "Generals"
        yield from _wrapped(names[at] for at in np.flatnonzero(program.integer))
    yield "End"


def mps_lines(program: LinearProgram) -> Iterator[str]:
    """Free MPS. GLPK refuses the section that asks for a maximum, and CBC ignores it."""
    matrix = program.matrix.tocsc()
    yield "* The objective is minus the expected profit, to be minimised."
    yield from ("NAME dcopt FREE", "ROWS", " N minus_profit")
    yield from (f" {'E' if equal else 'G'} {name}" for name, equal in zip(program.rows, program.equal, strict=True))
    yield "COLUMNS"
    marks = np.diff(program.integer.astype(int), prepend=0, append=0)
    for at, (name, gain) in enumerate(zip(program.columns, program.gains.tolist(), strict=True)):
        if marks[at] > 0:
            yield f" from_{at} 'MARKER' 'INTORG'"
        yield f" {name} minus_profit {0.0 - gain}"
        span = slice(*matrix.indptr[at : at + 2])
        for row, weight in zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True):
            yield f" {name} {program.rows[row]} {weight}"
        if marks[at + 1] < 0:
            yield f" to_{at} 'MARKER' 'INTEND'"
    yield "RHS"
    yield from (f" RHS {name} {each}" for name, each in zip(program.rows, program.bounds.tolist(), strict=True) if each)
    yield "BOUNDS"
    for name, low, high in zip(program.columns, program.lower.tolist(), program.upper.tolist(), strict=True):
        if low == high:
            yield f" FX BOUND {name} {low}"
        elif (low, high) == (-np.inf, np.inf):
            yield f" FR BOUND {name}"
        else:  # both ends, because some readers take an integer with no upper bound for a binary
            yield f" LO BOUND {name} {low}" if low > -np.inf else f" MI BOUND {name}"
            yield f" UP BOUND {name} {high}" if high < np.inf else f" PL BOUND {name}"
    yield "ENDATA"


def _wrapped(words: Iterable[str]) -> Iterator[str]:
    line = ""
    for word in words:
        if line and len(line) + len(word) >= _WIDTH:
            yield line
            line = " "
        line += f" {word}"
    yield line
