"""The public surface, pinned in public.json. Run this file to record additions; nothing may be taken out."""

import inspect
import json
from dataclasses import fields, is_dataclass

from support import MODELS, ROOT

import dcopt
from dcopt.cli.parser import COMMANDS

PINNED = ROOT / "tests" / "public.json"
MODULES = (dcopt, dcopt.cvxpy, dcopt.pyomo)
CONSTRUCTED_ONLY = ("dcopt.demand.counts", "dcopt.demand.families", "dcopt.demand.samples", "dcopt.model.constraints")


def members(thing):
    if inspect.isfunction(thing):
        return [str(each.replace(annotation=each.empty)) for each in inspect.signature(thing).parameters.values()]
    names = (
        [each.name for each in fields(thing)] if is_dataclass(thing) else list(getattr(thing, "__annotations__", ()))
    )
    if thing.__module__ not in CONSTRUCTED_ONLY:
        names += sorted(name for kind in thing.__mro__ if kind.__module__.startswith("dcopt") for name in vars(kind))
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def surface():
    model = dcopt.load(MODELS / "budget.toml")
    results = {
        "solve": dcopt.solve(model),
        "solve --horizon": dcopt.solve(model, horizon=1, grid=17),
        "compare": dcopt.compare(model, samples=5),
        "evaluate": dcopt.heuristic(model),
        "sweep": dcopt.sweep(model, "discount", [0.9]),
        "validate": dcopt.validate(model, draws=1),
        "reproduce": dcopt.reproduce("table1"),
        "policy": dcopt.policy(model),
        "simulate": dcopt.simulate(model, periods=1, paths=2),
        "fit": dcopt.fit(MODELS / "history.csv", MODELS / "prices.toml"),
        "backtest": dcopt.backtest(MODELS / "history.csv", MODELS / "prices.toml", periods=1),
    }
    return (
        {f"{module.__name__}.{name}": members(getattr(module, name)) for module in MODULES for name in module.__all__}
        | {f"flags of {name}": [*own, *result] for name, (*_, own, result) in COMMANDS.items()}
        | {
            f"JSON of {name}": [*each.to_dict(), *(f"rows.{key}" for key in each.rows[0])]
            for name, each in results.items()
        }
    )


def test_the_public_surface_is_as_pinned():
    assert surface() == json.loads(PINNED.read_text())


if __name__ == "__main__":
    now = surface()
    for name, pinned in json.loads(PINNED.read_text()).items():
        if lost := [member for member in pinned if member not in now[name]]:
            raise SystemExit(f"{name} has lost {lost}")
    PINNED.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in now.items()) + "\n}\n")
