"""The command that replays a sales history."""

from __future__ import annotations

from dcopt.cli.flags import RESULT, STOPPING, flag
from dcopt.cli.histories import CONTROLS, HISTORY, controls_of, history_of
from dcopt.cli.job import Command, Job
from dcopt.common.display import Result
from dcopt.solving.effort import Effort


def backtest(job: Job) -> Result:
    from dcopt.backtesting.backtest import backtest_read

    effort = Effort.of(job.deadline.time_limit, job.given("mip_gap").get("mip_gap", Effort.mip_gap), None, False)
    return backtest_read(history_of(job), controls_of(job), effort, **job.given("periods", "cover"))


COMMANDS = {
    "backtest": Command(
        backtest,
        "replay a history's last periods, beside the rules that planners use",
        HISTORY
        | CONTROLS
        | {
            "--periods": flag("N", "how many periods to replay (default 26, or half of a shorter history)", int),
            "--cover": flag(
                "N", "periods of sales that the rule 'cover' holds beyond the lead time (default 2)", float
            ),
        }
        | STOPPING,
        RESULT,
    ),
}
