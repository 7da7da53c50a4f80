"""Commands that study a model or check a formula."""

from __future__ import annotations

from pathlib import Path

from dcopt.analysis.paper.printed import STUDIES
from dcopt.cli import arguments
from dcopt.cli.flags import MODEL, RESULT, SAMPLING, SEED, SOLVING, flag
from dcopt.cli.job import SAMPLING_OPTIONS, Command, Job
from dcopt.cli.solver import SOLVER, solver_settings
from dcopt.common.display import Result


def compare(job: Job) -> Result:
    from dcopt.analysis import comparison

    return comparison.compare(job.model(), **job.given("method", *SAMPLING_OPTIONS))


def heuristic(job: Job) -> Result:
    from dcopt.analysis import evaluation

    return evaluation.heuristic(job.model(), **job.given("seed"))


def variants(job: Job) -> Result:
    from dcopt.analysis import sweeps

    model = job.model()
    with solver_settings(job) as settings:
        return sweeps.variants(model, **settings)


def sweep(job: Job) -> Result:
    from dcopt.analysis import sweeps

    path, values = arguments.steps(job.flags.vary)
    model = job.model()
    with solver_settings(job) as settings:
        return sweeps.sweep(model, path, values, **settings)


def validate(job: Job) -> Result:
    from dcopt.analysis import validation

    formula = arguments.function(job.flags.formula, job.reading) if job.flags.formula else None
    spans = {
        path: arguments.span("--range", text, "LOW:HIGH")
        for path, text in arguments.pairs("--range", job.flags.range).items()
    }
    ranges = {path: (low, high) for path, (low, high) in spans.items()}
    result = validation.validate(
        job.model(),
        formula,
        ranges=ranges,
        **job.given("draws", "spread", "tolerance", "solver", "seed", "add_capacities"),
    )
    if job.flags.model_output and result.counterexample:
        job.save(result.counterexample.model, job.flags.model_output)
    return result


def reproduce(job: Job) -> Result:
    from dcopt.analysis.paper import reproduction

    job.check_targets()
    return reproduction.reproduce(job.flags.study, **job.given("seed", "seeds"))


COMMANDS = {
    "compare": Command(
        compare,
        "set the closed form beside each installed solver; --plot draws error against sample size",
        MODEL | {"--method": flag("NAME", "saa (default) or exact")} | SAMPLING | SEED,
        RESULT,
    ),
    "heuristic": Command(heuristic, "evaluate the plan that ignores stock effects", MODEL | SEED, RESULT),
    "variants": Command(
        variants, "solve under each mix of lost sales and backorders", MODEL | SOLVING | SOLVER, RESULT
    ),
    "sweep": Command(
        sweep,
        "solve for a range of values of one number",
        MODEL
        | {
            "--vary": flag(
                "PATH=FROM:TO:STEPS", "STEPS values, as in constraints.cash.max=9000:20000:12", required=True
            )
        }
        | SOLVING
        | SOLVER,
        RESULT,
    ),
    "validate": Command(
        validate,
        "check a formula against a solver on many models; exit with 1 unless it passes",
        MODEL
        | {
            "--formula": flag("FILE.py:FUNCTION", "from a model to its levels (default: the built-in closed form)"),
            "--draws": flag("N", "how many models to try (default 150)", int),
            "--spread": flag("SHARE", "how far each number varies (default 0.3)", float),
            "--range": flag("PATH=LOW:HIGH,...", "vary only these numbers, within these ranges", action="append"),
            "--tolerance": flag("SHARE", "the share of each item's profit that it may lose (default 1e-6)", float),
            "--solver": flag("NAME", "the solver to check against (default highs)"),
            "--no-added-capacities": {
                "help": "do not make a capacity or a total bind in some draws",
                "action": "store_const",
                "const": False,
                "dest": "add_capacities",
            },
        }
        | SEED,
        RESULT
        | {
            "--counterexample": flag(
                "FILE", "save the simplified counterexample as a .toml model", Path, dest="model_output"
            )
        },
    ),
    "reproduce": Command(
        reproduce,
        "compute the paper's studies, beside its printed figures",
        {
            "study": flag("STUDY", f"one of {', '.join(STUDIES)} (default: all)", nargs="?"),
            "--seeds": flag("N", "how many seeds give the spread (default 20)", int),
        }
        | SEED,
        RESULT,
    ),
}
