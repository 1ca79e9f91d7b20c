"""Write catalog.md from the engine: python docs/make_catalog.py."""

import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import eifkit as ek
from eifkit.derive.core.doses.policies import fixed_doses

PAGE = Path(__file__).with_name("catalog.md")
INTRODUCTION = """# Catalog

Each entry of `ek.catalog` states a functional, and the engine derives the rest. Arguments take column names or
Variables. An estimator is consistent if all the models of one robust set are right; the sets here are for the density
form. For an estimand that is not listed, see [Derive a new estimand](derive.md).

This page is written by `python docs/make_catalog.py`."""

#: The argument shown for each parameter. Any other parameter keeps its default.
ROLES: dict[str, Any] = {
    "treatment": "A",
    "outcome": "Y",
    "covariates": "X",
    "instrument": "Z",
    "observed": "R",
    "mediator": "M",
    "mediators": "M",
    "confounders": "L",
    "survived": "S",
    "time": "T",
    "event": "D",
    "at": 12,
    "doses": [1],
    "references": [0],
    "control_exposure": "Z",
    "control_outcome": "W",
}
#: Arguments for one entry, where those above do not suit it.
ARGUMENTS: dict[str, dict[str, Any]] = {
    "controlled_direct_effect": {"level": 0},
    "did_cross_sections": {"period": "T"},
    "did_panel": {"before": "Y0", "after": "Y1"},
    "did_staggered": {"cohort": "G", "outcomes": {1: "Y1", 2: "Y2"}, "cohorts": [2]},
    "lee_bounds": {"selected": "S"},
    "marginal_structural_model": {"treatments": "A"},
    "transported_effect": {"population": "S"},
    "mediator_effects": {"mediators": ["M1", "M2"], "graph": "M1 -> M2"},
    "pairwise": {"estimand": ek.catalog.ate, "levels": [0, 1], "treatment": "A", "outcome": "Y"},
    "policy_effect": {"shift": 1},
    "regime_survival": {
        "treatments": ["A1", "A2"],
        "events": ["Y1", "Y2"],
        "covariates": ["L1", "L2"],
        "regime": 1,
        "reference": 0,
        "at": 2,
    },
    "regime_effect": {
        "treatments": ["A1", "A2"],
        "covariates": ["L1", "L2"],
        "regime": [1, 1],
        "reference": [0, 0],
    },
}


def arguments(name: str) -> dict[str, Any]:
    parameters = inspect.signature(getattr(ek.catalog, name)).parameters
    known = ROLES | ARGUMENTS.get(name, {})
    required = [key for key, p in parameters.items() if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    if unknown := [key for key in required if key not in known]:
        raise SystemExit(f"Add the arguments {unknown} of {name} to ROLES or ARGUMENTS in make_catalog.py.")
    return {key: known[key] for key in parameters if key in known} | ARGUMENTS.get(name, {})


def results(estimand: Any) -> Iterator[str]:
    remainder = ek.remainder(estimand)
    yield from ("Functional:", f"```text\n{estimand}\n```")
    if not fixed_doses(estimand.expr):
        yield from ("Efficient influence function:", f"```text\n{ek.eif(estimand)}\n```")
    else:
        yield "At one dose there is no influence function. The score, smoothed by a kernel:"
        yield f"```text\n{ek.eif(estimand, kernel='gaussian')}\n```"
    if remainder.pairs:
        yield from ("Robust sets:", f"```text\n{remainder.robust_sets}\n```")
    else:
        yield "No model's error enters the bias."


def section(name: str) -> Iterator[str]:
    entry, given = getattr(ek.catalog, name), arguments(name)
    call = ", ".join(f"{key}={_shown(value)}" for key, value in given.items())
    yield from (f"## {name}", f"`ek.catalog.{name}{_signature(entry)}`", _summary(entry), f"With `{call}`:")
    made = entry(**given)
    if not isinstance(made, Mapping):
        yield from results(made)
        return
    for label, estimand in made.items():
        yield from (f"### {name}[{label!r}]", *results(estimand))


def page() -> str:
    names = ek.catalog.__all__
    summaries = {name: _summary(getattr(ek.catalog, name)).replace("|", r"\|") for name in names}
    rows = [f"| [`{name}`](#{name}) | {summary} |" for name, summary in summaries.items()]
    index = "\n".join(["| Entry | Estimand |", "|---|---|", *rows])
    return "\n\n".join([INTRODUCTION, index, *(part for name in names for part in section(name))]) + "\n"


def _shown(value: Any) -> str:
    return f"ek.catalog.{value.__name__}" if inspect.isfunction(value) else repr(value)


def _summary(entry: Any) -> str:
    return inspect.getdoc(entry).splitlines()[0]


def _signature(entry: Any) -> str:
    signature = inspect.signature(entry)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(inspect.Signature(plain))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
