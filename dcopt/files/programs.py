"""The linear program as an LP or MPS file, for any other solver."""

from __future__ import annotations

import re
import tempfile
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array
from dcopt.files.output import check_target, write_file
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.reading.options import PathLike
from dcopt.solving.general.via_highs import standalone

SUFFIXES = (".lp", ".mps")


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

    Cuts are refined first, so the file's optimum is the plan's `objective`.
    """
    path = Path(path)
    check_target(path, SUFFIXES)
    problem = Problem.of(model, samples, scenarios, seed, sampling, sampled=formulation == "scenarios")
    program, highs = standalone(problem, formulation)
    labels = [f"{item},{channel}" for item in _safe(model.items) for channel in _safe(model.channels)]

    def names(stems: list[str], members: list[tuple[int, Array | None]]) -> list[str]:
        return [
            name for stem, each in zip(_safe(stems), members, strict=True) for name in _indexed(stem, *each, labels)
        ]

    variables = program.variables.values()
    for at, name in enumerate(names(list(program.variables), [(each.unit.size, each.positions) for each in variables])):
        highs.passColName(at, name)
    for at, name in enumerate(
        names([r.name for r in program.rows], [(r.bound.size, r.positions) for r in program.rows])
    ):
        highs.passRowName(at, name)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"program{path.suffix.lower()}"
        highs.writeModel(str(draft))
        write_file(path, draft.read_bytes())


def _safe(names: tuple[str, ...] | list[str]) -> list[str]:
    """Names in the characters that both formats allow, numbered where they would then clash."""
    plain = [unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode() for name in names]
    safe = [re.sub(r"\W+", "_", name)[:60] or "_" for name in plain]
    counts = Counter(safe)
    return [name if counts[name] == 1 else f"{name}#{at}" for at, name in enumerate(safe, 1)]


def _indexed(stem: str, size: int, positions: Array | None, labels: list[str]) -> list[str]:
    """level(kettle,store), cut2(kettle,store,17) or cash_max."""
    if re.match(r"\d|inf|nan", stem, re.IGNORECASE):  # an LP reader would take these for a number
        stem = f"_{stem}"
    if positions is None:
        return [stem] if size == 1 else [f"{stem}({at + 1})" for at in range(size)]
    if np.unique(positions).size == size:
        return [f"{stem}({labels[at]})" for at in positions]
    seen, names = Counter[int](), []
    for at in positions.tolist():
        seen[at] += 1
        names.append(f"{stem}({labels[at]},{seen[at]})")
    return names
