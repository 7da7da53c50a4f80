"""Commands about several periods."""

from __future__ import annotations

from typing import Any

from dcopt.cli import arguments
from dcopt.cli.flags import INTERVALS, LEVELS, MODEL, RESULT, SEED, flag
from dcopt.cli.job import Command, Job
from dcopt.common.display import Result
from dcopt.errors import choose


def policy(job: Job) -> Result:
    from dcopt.periods.policy import policy as myopic_policy

    return myopic_policy(job.model())


def simulate(job: Job) -> Result:
    from dcopt.periods import simulation
    from dcopt.periods.players import POLICIES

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


COMMANDS = {
    "policy": Command(policy, "show the myopic policy from any stock on hand, with its regions", MODEL, RESULT),
    "simulate": Command(
        simulate,
        "play policies over several periods on common random demand",
        MODEL
        | {
            "--periods": flag("T", "the length of each path (default 52)", int),
            "--paths": flag("N", "how many paths (default 1000)", int),
            "--policy": flag(
                "NAME",
                "optimal (default), myopic, heuristic or FILE.py:FUNCTION; repeat to compare",
                action="append",
            ),
            "--levels": LEVELS | {"action": "append"},
        }
        | INTERVALS
        | SEED,
        RESULT,
    ),
}
