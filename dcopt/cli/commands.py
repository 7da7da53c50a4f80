"""Each command, from its flags to one call of the library."""

from __future__ import annotations

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from dcopt.analysis import comparison, evaluation, planning, sweeps, validation
from dcopt.analysis.paper import reproduction
from dcopt.analysis.periods import myopic, simulation
from dcopt.analysis.periods.players import POLICIES
from dcopt.cli import arguments
from dcopt.errors import choose, located
from dcopt.files import histories, models, output, programs
from dcopt.files.plans import read_plan
from dcopt.files.reading import Reading
from dcopt.model.display import Result
from dcopt.model.model import Model
from dcopt.report import page, plots

log = logging.getLogger("dcopt")
_TARGETS = {
    "output": output.SUFFIXES,
    "plot": plots.SUFFIXES,
    "report": page.SUFFIXES,
    "program": programs.SUFFIXES,
    "model_output": (".toml",),
}
_SAMPLING = ("formulation", "samples", "seed", "sampling")
_SOLVING = ("method", "solver", "backend", *_SAMPLING, "time_limit", "mip_gap")


class Job:
    """One run's flags, and the files that it has read."""

    def __init__(self, flags: Namespace) -> None:
        self.flags = flags
        columns = arguments.pairs("--columns", getattr(flags, "columns", None))
        self.reading = Reading(columns, **self.given("decimal", "dates", "encoding", "sheet"))

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these flags that were given, so that defaults live in the library alone."""
        return {name: value for name in names if (value := getattr(self.flags, name, None)) is not None}

    def model(self) -> Model:
        """The model with any `--set` applied. Call it after reading the other inputs: it checks the outputs."""
        log.info("reading %s", self.flags.model)
        model = models.read_model(self.flags.model, self.reading)
        if changes := arguments.pairs("--set", self.flags.set):
            with located("--set"):
                model = model.with_values({path: arguments.value(text) for path, text in changes.items()})
        self.reading.check_columns_were_found()
        self.check_targets(model)
        return model

    def levels(self, text: str) -> Any:
        """From `store=500,online=300`, or from a plan file."""
        if "=" in text and not Path(text).exists():
            return {name: arguments.value(each) for name, each in arguments.pairs("--levels", [text]).items()}
        return read_plan(Path(text), self.reading)

    def check_targets(self, model: Model | None = None) -> None:
        """Refuse any output that cannot be written or would replace an input, before the work starts."""
        for flag, path in self.given(*_TARGETS).items():
            output.check_target(path, _TARGETS[flag], self.reading.paths)
            if flag == "model_output" and model is not None:
                output.check_target(models.item_table_path(path), (".csv",), self.reading.paths)

    def wrote(self, path: Path) -> None:
        log.warning("Wrote %s", path)


def solve(job: Job) -> Result:
    plan = planning.solve(job.model(), **job.given(*_SOLVING, "confidence", "replications", "horizon", "grid"))
    if job.flags.report:
        page.write_report(plan, job.flags.report)
        job.wrote(job.flags.report)
    return plan


def compare(job: Job) -> Result:
    return comparison.compare(job.model(), **job.given("method", *_SAMPLING))


def example(job: Job) -> str:
    return models.example(**job.given("name"))


def export(job: Job) -> str:
    programs.export(job.model(), job.flags.program, **job.given(*_SAMPLING))
    job.wrote(job.flags.program)
    return ""


def evaluate(job: Job) -> Result:
    levels = job.levels(job.flags.levels)
    return evaluation.evaluate(job.model(), levels, **job.given("seed"))


def heuristic(job: Job) -> Result:
    return evaluation.heuristic(job.model(), **job.given("seed"))


def variants(job: Job) -> Result:
    return sweeps.variants(job.model(), **job.given(*_SOLVING))


def sweep(job: Job) -> Result:
    path, values = arguments.steps(job.flags.vary)
    return sweeps.sweep(job.model(), path, values, **job.given(*_SOLVING))


def validate(job: Job) -> Result:
    formula = arguments.function(job.flags.formula, job.reading) if job.flags.formula else None
    spans = {
        path: arguments.span("--range", text, "LOW:HIGH")
        for path, text in arguments.pairs("--range", job.flags.range).items()
    }
    ranges = {path: (low, high) for path, (low, high) in spans.items()}
    result = validation.validate(
        job.model(), formula, ranges=ranges, **job.given("draws", "spread", "tolerance", "solver", "seed")
    )
    if job.flags.model_output and result.counterexample:
        models.save(result.counterexample.model, job.flags.model_output)
        job.wrote(job.flags.model_output)
    return result


def reproduce(job: Job) -> Result:
    job.check_targets()
    return reproduction.reproduce(job.flags.study, **job.given("seed", "seeds"))


def policy(job: Job) -> Result:
    return myopic.policy(job.model())


def simulate(job: Job) -> Result:
    listed: list[tuple[str, Any]] = []
    for text in job.flags.policy or ():
        if ".py:" in text:
            listed.append((text, arguments.function(text, job.reading)))
        else:
            listed += [(name, name) for name in (choose("--policy", each, POLICIES) for each in text.split(","))]
    listed += [(text, job.levels(text)) for text in job.flags.levels or ()]
    (_, first), *others = listed or [("", "optimal")]
    options = job.given("periods", "paths", "seed", "confidence")
    return simulation.simulate(job.model(), first, against=dict(others), **options)


def fit(job: Job) -> Result:
    flags = job.flags
    log.info("reading %s", flags.history)
    history = histories.read_history(flags.history, flags.model, job.reading)
    job.check_targets(history.model)
    controls = (
        None
        if flags.controls is None
        else [name for name in flags.controls.split(",") if name.strip().lower() not in ("", "none")]
    )
    result = histories.fit_read(
        history, job.reading, controls, flags.period, arguments.pairs("--at", flags.at), flags.confidence
    )
    if flags.model_output:
        models.save(result.model, flags.model_output)
        job.wrote(flags.model_output)
    return result
