"""The public names, signatures and options, as plain data. This module runs under the release too."""

import inspect
from functools import cached_property, reduce
from importlib import import_module

import numpy as np
import pandas as pd
import typer

import eifkit as ek
from eifkit.cli import app

MODULES = ("eifkit", "eifkit.catalog", "eifkit.controls", "eifkit.models", "eifkit.models.protocol")
LAW = "fit().laws[y][0]"


def owners():
    """Each public module, and one of each kind of thing that a public function returns."""
    rng = np.random.default_rng(0)
    x, m, y = rng.normal(size=(3, 200))
    a, z, w = rng.binomial(1, 0.5, (3, 200))
    frame = pd.DataFrame({"x": x, "m": m, "y": y, "a": a, "z": z, "w": w})
    ate = ek.catalog.ate("a", "y", "x")
    mean = ek.identify("X -> A; X -> Y; A -> Y", "Y", {"A": 1}, levels={"A": (0, 1)})
    result = ek.fit(ate, frame, folds=1)
    return {name: import_module(name) for name in MODULES} | {
        "E()": ate,
        "Variable()": ek.Variable("A", levels=(0, 1)),
        "Graph()": ek.Graph("A -> Y"),
        "identify()": mean,
        "quantile()": ek.quantile(mean, "Y", 0.5),
        "eif()": ek.eif(mean),
        "eif().steps()": ek.eif(mean).steps(),
        "eif().nuisances[0]": ek.eif(mean).nuisances[0],
        "remainder()": ek.remainder(mean),
        "remainder().robust_sets": ek.remainder(mean).robust_sets,
        "verify()": ek.verify(mean),
        "exact()": ek.exact(mean, pd.DataFrame({"X": 0, "A": [0, 1], "Y": [1, 2], "mass": 0.5})),
        "fit()": result,
        LAW: next(law for name, (law,) in result.laws.items() if name.startswith(("y", "E[y"))),
        "fit().diagnostics()": result.diagnostics(),
        "fit().sensitivity()": result.sensitivity(),
        "fit().stability()": result.stability(clips=[0.05]),
        "simulate()": ek.simulate(lambda rng: frame, {"fit": lambda data: result}, truth=0, runs=2),
        "discover()": ek.discover(frame, "a", "y", "x", ["m"]),
        "controls.rank()": ek.controls.rank(frame, "a", control_exposure="z", control_outcome="w"),
        "controls.pool()": ek.controls.pool(ek.fit({"p": ate, "q": ek.catalog.att("a", "y", "x")}, frame)),
    }


def described(owner, path):
    """What a dotted name is to a caller: its parameters if it is called, and what a subclass must define."""
    *parents, name = path.split(".")
    owner = reduce(getattr, parents, owner)
    if isinstance(inspect.getattr_static(owner, name, None), property | cached_property):
        return {}
    if inspect.isclass(owner) and name in getattr(owner, "__dataclass_fields__", ()):
        return {}
    item = getattr(owner, name)
    if inspect.isclass(item) and issubclass(item, BaseException):
        return {"bases": [base.__name__ for base in item.__mro__]}
    if inspect.isclass(item) and vars(item).get("_is_protocol"):
        return {"demands": sorted(member for member in dir(item) if not member.startswith("_"))}
    if inspect.isabstract(item):
        return {"demands": sorted(item.__abstractmethods__)}
    if inspect.isroutine(item) or (inspect.isclass(item) and item.__module__.startswith("eifkit")):
        return {"parameters": parameters(item)}
    return {}


def parameters(function):
    """Each parameter as Python writes it, with * before one that is passed by keyword only."""
    written = []
    for parameter in inspect.signature(function).parameters.values():
        marker = "* " if parameter.kind == parameter.KEYWORD_ONLY else ""
        written.append(marker + str(parameter.replace(annotation=parameter.empty)))
    return written


def options():
    """Each command's arguments by position, and its options by every spelling."""
    found = {}
    for title, subcommand in typer.main.get_command(app).commands.items():
        position = 0
        for option in subcommand.params:
            names = [*option.opts, *option.secondary_opts]
            if option.param_type_name == "argument":
                position += 1
                names = [f"argument {position}"]
            for name in names:
                found[f"{title} {name}"] = {
                    "required": option.required,
                    "default": repr(option.default),
                    "flag": getattr(option, "is_flag", False),
                    "repeats": option.multiple,
                }
    return found
