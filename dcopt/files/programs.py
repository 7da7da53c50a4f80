"""The linear program as an LP or MPS file, for any other solver."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dcopt.common.clock import NEVER
from dcopt.common.tolerances import DROPPED_ENTRY
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, UnboundedError
from dcopt.files.output import check_target, write_file
from dcopt.files.program_text import LinearProgram, lp_lines, mps_lines
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Variables, rows_of_entries
from dcopt.program.matrix_form import MatrixForm
from dcopt.program.program import Program
from dcopt.reading.options import PathLike
from dcopt.solving.direct import highs_optimum
from dcopt.solving.effort import Unfinished

_WRITERS = {".lp": lp_lines, ".mps": mps_lines}
SUFFIXES = tuple(_WRITERS)
_LONGEST = 99  # characters in a name, for CBC
_LARGEST_ENTRY = 1e9  # to which a row is magnified; HiGHS refuses 1e15


def export(
    model: Model,
    path: PathLike,
    *,
    formulation: str = "cuts",
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
) -> None:
    """Write the program as LP or MPS, by the path's ending, in real units and with readable names.

    Cuts are refined first, so the file's optimum is the plan's `objective`. MPS has no way to ask for a
    maximum that all solvers read, so that file minimises the negative.

    model: the problem to write.
    path: ends in .lp or .mps.
    formulation, samples, scenarios, seed, sampling: as in `solve`.

    >>> import dcopt
    >>> dcopt.export(dcopt.paper_model(), "program.lp", samples=10)
    """
    path = Path(path)
    check_target(path, SUFFIXES)
    problem = Problem.of(model, samples, scenarios, seed, sampling, sampled=formulation == "scenarios")
    lines = _WRITERS[path.suffix.lower()](_named(_refined(problem, formulation)))
    write_file(path, "".join(f"{line}\n" for line in lines).encode())


def _refined(problem: Problem, formulation: str) -> Program:
    """The whole program, with cuts that are exact at the optimum if there is one."""
    program = Program.one_shot(problem, formulation, None) if problem.model.integer else Program(problem, formulation)
    if program.formulation == "cuts":
        with suppress(InfeasibleError, UnboundedError, Unfinished):  # such a program is worth looking at too
            highs_optimum(program, {name: gain / program.money for name, gain in program.objective.items()}, NEVER)
    return program


def _named(program: Program) -> LinearProgram:
    """The program as one matrix. Readers differ on a constant in the objective, so a variable fixed to 1 has it."""
    model = program.problem.model
    channels = _safe(model.channels)
    labels = [f"{item},{channel}" for item in _safe(model.items) for channel in channels]
    form = MatrixForm.of(program, program.objective, real=True)
    variables = [*program.variables.values(), Variables("constant", np.ones(1))]
    matrix = sparse.hstack([form.matrix, sparse.csr_array((form.matrix.shape[0], 1))], format="csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    factors = _magnified(matrix, np.concatenate([np.full(each.bound.size, bool(each.owner)) for each in program.rows]))
    columns = zip(_safe([each.name for each in variables]), variables, strict=True)
    rows = zip(_safe([each.name for each in program.rows]), program.rows, strict=True)
    return LinearProgram(
        columns=_short(_indexed(stem, _members(each.unit.size, each.positions, labels)) for stem, each in columns),
        gains=np.append(-form.cost, np.sum(program.problem.objective.constant)) + 0.0,
        lower=np.append(form.columns[0], 1),
        upper=np.append(form.columns[1], 1),
        integer=np.append(form.integer, False),
        rows=_short(
            _indexed(stem, _safe(each.groups) if each.groups else _members(each.bound.size, each.positions, labels))
            for stem, each in rows
        ),
        matrix=sparse.csr_array(sparse.diags_array(factors) @ matrix).sorted_indices(),
        bounds=factors * form.rows[0] + 0.0,
        equal=form.rows[0] == form.rows[1],
    )


def _magnified(matrix: Matrix, chosen: Array) -> Array:
    """A power of ten for each row, which lifts the entries of the chosen rows above what a reader would drop."""
    least, largest = np.ones(chosen.size), np.zeros(chosen.size)
    np.minimum.at(least, rows_of_entries(matrix), np.abs(matrix.data))
    np.maximum.at(largest, rows_of_entries(matrix), np.abs(matrix.data))
    wanted = np.minimum(10 * DROPPED_ENTRY / least, _LARGEST_ENTRY / np.maximum(largest, least))
    return np.asarray(10 ** np.ceil(np.log10(np.where(chosen, np.maximum(wanted, 1), 1))))


def _safe(names: tuple[str, ...] | list[str]) -> list[str]:
    """Names in the characters that both formats allow, numbered where they would then clash."""
    plain = [unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode() for name in names]
    safe = [re.sub(r"\W+", "_", name)[:60] or "_" for name in plain]
    counts = Counter(safe)
    return [name if counts[name] == 1 else f"{name}#{at}" for at, name in enumerate(safe, 1)]


def _members(size: int, positions: Array | None, labels: list[str]) -> list[str]:
    """What tells the entries of a vector apart: kettle,store or kettle,store,17 or 17; nothing for a lone one."""
    if positions is None:
        return [""] if size == 1 else [str(at + 1) for at in range(size)]
    if np.unique(positions).size == size:
        return [labels[at] for at in positions]
    seen, members = Counter[int](), []
    for at in positions.tolist():
        seen[at] += 1
        members.append(f"{labels[at]},{seen[at]}")
    return members


def _indexed(stem: str, members: list[str]) -> list[str]:
    """level(kettle,store), cut2(kettle,store,17), cash_max(acme) or cash_max."""
    if re.match(r"e?\d|inf|nan", stem, re.IGNORECASE):  # an LP reader would take these for a number
        stem = f"_{stem}"
    return [f"{stem}({member})" if member else stem for member in members]


def _short(vectors: Iterable[list[str]]) -> list[str]:
    """All names in order, with those that are too long for CBC cut and numbered."""
    names = enumerate(itertools.chain.from_iterable(vectors), 1)
    return [name if len(name) <= _LONGEST else f"{name[: _LONGEST - 10]}#{at}" for at, name in names]
