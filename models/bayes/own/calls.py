"""Call a user's NumPyro function as they wrote it: with columns by name, or with one mapping of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from eifkit.errors import EifkitError
from eifkit.models.protocol import Array

#: For each argument, the column that it takes, or the columns of its matrix.
Columns = tuple[tuple[str, str | tuple[str, ...]], ...]


@dataclass(frozen=True, eq=False)
class Function:
    """A callable that is compared by identity, so that one without a hash can key compiled code."""

    model: Callable[..., Any]

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other.model is self.model


@dataclass(frozen=True)
class Invocation:
    """One reading of a function's arguments, as a function of `data` and the response `y`."""

    function: Function
    #: None if the first argument takes the mapping `data`.
    arguments: Columns | None
    response: str | None
    #: Whether it cannot run with a response of None, as when it takes its length. It then gets zeros.
    needs_response: bool = False

    def __call__(self, data: Any, y: Array = None) -> None:
        import jax.numpy as jnp

        from eifkit.models.bayes.own.rewriting import RandomModules

        named = {}
        for name, source in self.arguments or ():
            if isinstance(source, str):
                named[name] = data[source]
            else:
                named[name] = jnp.stack([data[column] for column in source], axis=-1).astype(float)
        if self.response is not None:
            named[self.response] = jnp.zeros(data.rows) if y is None and self.needs_response else y
        with RandomModules() as modules:
            if self.arguments is None:
                self.function.model(data, **named)
            else:
                self.function.model(**named)
        modules.check_priors()


def title(model: Callable[..., Any]) -> str:
    while isinstance(model, partial):
        model = model.func
    return getattr(model, "__name__", type(model).__name__)


def read_columns(columns: Any) -> Columns:
    """The argument `columns`, in a form that has a hash."""
    try:
        read = tuple((k, v if isinstance(v, str) else tuple(v)) for k, v in dict(columns or {}).items())
        is_valid = all(source and all(isinstance(name, str) for name in source) for _, source in read)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid or any(isinstance(v, set | frozenset) for v in dict(columns or {}).values()):
        raise EifkitError(
            "columns= maps an argument of the function to a column, or to a list of them for a matrix, as in "
            f'{{"X": ["age", "sex"], "t": "treated"}}; got {columns!r}.'
        )
    return read


def calls_of(
    model: Callable[..., Any], columns: Columns, available: Collection[str], response: str | None
) -> list[Invocation]:
    """The ways to call a function, likeliest first. A first argument that names a column may take either."""
    function, stated = Function(model), dict(columns)
    parameters = list(inspect.signature(model).parameters.values())
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if unknown := [name for name in stated if name not in {p.name for p in named}]:
        raise EifkitError(f"columns= names {unknown[0]!r}, which is not an argument of the function.")
    by_mapping = [] if stated else _with_mapping(function, parameters, response)
    if by_mapping and parameters[0].name not in (*available, response):
        return by_mapping
    try:
        return [_with_names(function, named, stated, available, response), *by_mapping]
    except EifkitError:
        if not by_mapping:
            raise
        return by_mapping


def _with_mapping(
    function: Function, parameters: Sequence[inspect.Parameter], response: str | None
) -> list[Invocation]:
    if not parameters or parameters[0].kind in (parameters[0].KEYWORD_ONLY, parameters[0].VAR_KEYWORD):
        return []
    rest = [p for p in parameters[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    name = None
    if response is not None:
        names = [p.name for p in rest]
        if "y" in names or (response not in names and parameters[-1].kind is parameters[-1].VAR_KEYWORD):
            name = "y"
        elif response in names:
            name = response
        elif (name := _response_among(rest)) is None:
            return []
    if any(p.default is p.empty and p.name != name for p in rest):
        return []
    return [Invocation(function, None, name)]


def _with_names(
    function: Function,
    parameters: Sequence[inspect.Parameter],
    stated: Mapping[str, str | tuple[str, ...]],
    available: Collection[str],
    response: str | None,
) -> Invocation:
    sources = {p.name: p.name for p in parameters if p.name in (*available, response)} | dict(stated)
    taker = next((name for name, source in sources.items() if source == response), None)
    if response is not None and taker is None:
        taker = _response_among([p for p in parameters if p.name not in sources])
        if taker is None:
            raise EifkitError(
                f"No argument of the function is known to take the response. Name one {response!r}, or say "
                f'which it is, as in columns={{"obs": "{response}"}}.'
            )
    arguments = tuple((name, source) for name, source in sources.items() if name != taker)
    for name, source in arguments:
        taken = (source,) if isinstance(source, str) else source
        if absent := [column for column in taken if column not in available]:
            raise EifkitError(
                f"columns= gives {name!r} the column {absent[0]!r}, but the estimand offers only "
                f"{list(available)} here. Add it to the estimand's variables."
            )
    for p in parameters:
        if p.default is p.empty and p.name not in (*sources, taker):
            raise EifkitError(
                f"The function takes {p.name!r}, but the estimand offers only the columns {list(available)} "
                f'here. Say what it stands for, as in columns={{"{p.name}": "age"}}, or with a list of columns '
                f"for a matrix. If it is a constant, fix it: functools.partial(model, {p.name}=...)."
            )
    return Invocation(function, arguments, taker)


def _response_among(parameters: Sequence[inspect.Parameter]) -> str | None:
    """The one argument that is left without a value, or else the one with a usual name."""
    open_ones = [p.name for p in parameters if p.default is None or p.default is p.empty]
    if len(open_ones) > 1:
        open_ones = [name for name in open_ones if name in ("y", "obs")]
    return open_ones[0] if len(open_ones) == 1 else None
