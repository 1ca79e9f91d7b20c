"""Read a formula with formulaic, and turn each of its factors into a function of numpy arrays.

formulaic supplies the grammar, the transforms and the contrasts. Its materialiser is not used: it needs a
data frame of one length, where integrals need each factor on its own shape, and many times over.
"""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from eifkit.errors import EifkitError
from eifkit.models.design.factors import Category, Linear, UnknownPredictor, as_labels, category_of, inputs
from eifkit.models.protocol import Column, Problem, Values

_QUOTED = re.compile(r"""\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|`([^`]*)`|"[^"]*"|'[^']*'""")
_PLACEHOLDER = re.compile(r"_quoted_(\d+)_")
#: Names that can be an argument without being a column.
_CONSTANTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "int", "float", "bool", "str"}
_SMOOTH_CALLS = {"I", "exp", "log", "log1p", "log10", "sqrt", "sin", "cos", "tanh", "poly", "center", "scale"}
_SMOOTH_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Attribute, ast.Name, ast.Load, ast.Constant),
    *(ast.BinOp, ast.UnaryOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd),
)


@dataclass(frozen=True)
class _Marked:
    """What C() returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None


# A spline continues its end polynomials, since integrals and interventions leave the range of the data.
_DEFAULTS = {"bs": {"extrapolation": "extend"}}
_NAMESPACE = {**TRANSFORMS, "pd": pd, "C": _Marked}


@dataclass(frozen=True)
class _Code:
    """A factor's Python source, with its columns renamed `_column_i` and stateful calls `_transform_i`."""

    name: str
    source: str | None
    columns: tuple[str, ...]
    transforms: tuple[str, ...] = ()
    #: Whether a method is called on a column, which must then be a pandas Series.
    methods: bool = False


def read_formula(formula: str, problem: Problem) -> list[list[Any]]:
    """The factors of each term. The intercept is the term that has none."""
    columns = inputs(problem)
    left, terms = _parse(formula, tuple(columns))
    if left is not None and left != (problem.response.name,):
        raise EifkitError(
            f"The formula {formula!r} has {' + '.join(left)} on its left, but it is used to model "
            f"{problem.response.name}. Give only the right-hand side, and transform a response in the data."
        )
    codes = dict.fromkeys(code for term in terms for code in term)
    if unknown := list(dict.fromkeys(c for code in codes for c in code.columns if c not in columns)):
        raise UnknownPredictor.among(f"The formula {formula!r}", unknown, problem)
    factors = {code: _factor(code, columns, problem) for code in codes}
    return [[factors[code] for code in term] for term in terms]


def columns_in(formula: str, names: Sequence[str]) -> list[str]:
    """The columns on the right of a formula, where a dot stands for all the `names`."""
    _, terms = _parse(formula, tuple(names))
    return list(dict.fromkeys(column for term in terms for code in term for column in code.columns))


def without(formula: str, names: tuple[str, ...], absent: set[str]) -> str:
    """A formula in the columns `names`, less its terms that use any of the `absent` ones."""
    left, terms = _parse(formula, names)
    kept = [term for term in terms if not any(absent.intersection(code.columns) for code in term)]
    if len(kept) == len(terms):
        return formula

    def spell(code: _Code) -> str:
        if code.source is None:
            return code.name if code.name.isidentifier() and code.name.isascii() else f"`{code.name}`"
        return code.name if re.fullmatch(r"[\w.]+\([^()]*\)", code.name) else f"{{{code.name}}}"

    parts = [":".join(map(spell, term)) for term in kept if term]
    if [] not in terms:
        parts.insert(0, "0")
    right = " + ".join(parts) or "1"
    return right if left is None else f"`{' + '.join(left)}` ~ {right}"


@lru_cache(maxsize=256)
def _parse(formula: str, names: tuple[str, ...]) -> tuple[tuple[str, ...] | None, list[list[_Code]]]:
    quoted: list[str] = []

    def hide(name: str) -> str:
        if name not in quoted:
            quoted.append(name)
        return f"_quoted_{quoted.index(name)}_"

    def spell(name: str) -> str:
        return name if name.isidentifier() and name.isascii() else hide(name)

    text = _QUOTED.sub(lambda match: hide(match[match.lastindex]) if match.lastindex else match[0], formula)
    try:
        parsed = Formula(text, _context={"__formulaic_variables_available__": list(map(spell, names))})
        sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not isinstance(sides[1], SimpleFormula) or not isinstance(sides[0], SimpleFormula | None):
            raise ValueError("it has several parts, where one sum of terms is needed")
        left = None if sides[0] is None else tuple(_unquoted(str(term), quoted, "") for term in sides[0])
        terms = []
        for term in sides[1]:
            factors = [factor for factor in term.factors if factor.expr != "1"]
            if any(factor.eval_method.value == "literal" for factor in factors):
                raise ValueError("a constant multiplies a term, which must be written as I(2 * x)")
            terms.append([_code(f.expr, f.eval_method.value == "lookup", quoted, names) for f in factors])
    except EifkitError:
        raise
    except Exception as error:
        cause = _unquoted(str(error).split("\n")[0], quoted).rstrip(".")
        raise EifkitError(
            f"The formula {formula!r} cannot be read: {cause}. Put a name with spaces or signs in backticks."
        ) from error
    return left, terms


def _unquoted(text: str, quoted: list[str], mark: str = "`") -> str:
    return _PLACEHOLDER.sub(lambda match: mark + quoted[int(match[1])] + mark, text)


def _code(text: str, is_lookup: bool, quoted: list[str], names: tuple[str, ...]) -> _Code:
    if is_lookup:
        name = _unquoted(text, quoted, "")
        return _Code(name, None, (name,))
    tree = ast.parse(text.strip(), mode="eval")
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = {node.value: node.attr for node in nodes if isinstance(node, ast.Attribute)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    # Python normalises identifiers, so that the micro sign reads as a Greek mu.
    spelled = {unicodedata.normalize("NFKC", name): name for name in names} | {name: name for name in names}
    columns: list[str] = []
    transforms: list[str] = []
    modules = set()
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        # A name's place tells a function or a module from a column, so that C(C) and np.log(np) work.
        if node in called:
            if node.id not in _NAMESPACE and not hasattr(builtins, node.id):
                raise EifkitError(
                    f"The formula calls {_unquoted(node.id, quoted)}, which is not one of formulaic's transforms. "
                    "Use a function of np, or add the column to the data."
                )
            if getattr(_NAMESPACE.get(node.id), "__is_stateful_transform__", False):
                transforms.append(node.id)
                node.id = f"_transform_{len(transforms) - 1}"
        elif node.id in ("np", "pd", "contr") and node in owners:
            modules.add(node)
        elif node.id in spelled or node.id not in _CONSTANTS:
            name = spelled.get(node.id) or _unquoted(node.id, quoted, "")
            if name not in columns:
                columns.append(name)
            node.id = f"_column_{columns.index(name)}"
    methods = any(isinstance(owner, ast.Name) and owner not in modules for owner in owners)
    return _Code(_unquoted(text, quoted), ast.unparse(tree), tuple(columns), tuple(transforms), methods)


@lru_cache(maxsize=1024)
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")


class CodeFactor:
    """Code in a formula. Its transforms keep the state, such as knots, that all the rows gave them."""

    def __init__(self, code: _Code, columns: dict[str, Column]) -> None:
        self._code, self.columns = code, code.columns
        self._inputs = [columns[name] for name in code.columns]
        self._states: list[dict[str, Any]] = [{} for _ in code.transforms]
        self.names: tuple[str, ...] = (code.name,)
        #: The levels, if the code gives a category. `evaluate` then gives positions among them.
        self.levels: pd.Index | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether the code is only arithmetic and functions that have no step or kink."""
        nodes = list(ast.walk(ast.parse((self._code.source or "").strip(), mode="eval")))
        calls = {ast.unparse(node.func).removeprefix("np.") for node in nodes if isinstance(node, ast.Call)}
        named = {name for name in calls if not name.startswith("_transform_")} | {*self._code.transforms}
        return named <= _SMOOTH_CALLS and all(isinstance(node, _SMOOTH_SYNTAX) for node in nodes)

    def run(self, given: Values) -> Any:
        """The code's own result, on the flattened inputs."""
        scope, code = dict(_NAMESPACE), self._code
        arrays = np.broadcast_arrays(*(given[name] for name in self.columns))
        for index, (column, array) in enumerate(zip(self._inputs, arrays, strict=True)):
            values = as_labels(column, array.flatten())
            scope[f"_column_{index}"] = pd.Series(values) if code.methods else values
        for index, (name, state) in enumerate(zip(code.transforms, self._states, strict=True)):
            scope[f"_transform_{index}"] = partial(TRANSFORMS[name], _state=state, **_DEFAULTS.get(name, {}))
        try:
            with np.errstate(all="ignore"):
                result = eval(_compiled(code.source), scope)
        except Exception as error:
            raise EifkitError(
                f"The formula's term {code.name} cannot be evaluated: {type(error).__name__}: {error}"
            ) from error
        return getattr(result, "__wrapped__", result)

    def run_on(self, columns: Sequence[Any], scope: Mapping[str, Any]) -> Any:
        """The code's result with any objects for its columns, and with only the names in `scope`."""
        own = {f"_column_{index}": column for index, column in enumerate(columns)}
        return eval(_compiled(self._code.source), {**scope, **own})

    def evaluate(self, given: Values) -> list[np.ndarray]:
        shape = np.broadcast_shapes(*(np.shape(given[name]) for name in self.columns))
        return [array.reshape(shape) for array in self.arrays(self.run(given))]

    def arrays(self, result: Any) -> list[np.ndarray]:
        if self.levels is not None:
            return [
                self.levels.get_indexer(np.asarray(result.data if isinstance(result, _Marked) else result))
            ]
        if isinstance(result, dict):
            parts = [
                np.asarray(part, dtype=float) for key, part in result.items() if not str(key).startswith("__")
            ]
        else:
            parts = list(np.atleast_2d(np.asarray(result, dtype=float).T))
        # An infinite predictor would pass through a link as a probability of exactly 0 or 1.
        return [np.where(np.isfinite(part), part, np.nan) for part in parts]


def _factor(code: _Code, columns: dict[str, Column], problem: Problem) -> Any:
    if code.source is None:
        column = columns[code.name]
        is_number = column.labels is None and not column.is_nominal
        return Linear(code.name) if is_number else category_of(column, problem)
    if code.source == "C(_column_0)":
        return category_of(columns[code.columns[0]], problem, code.name)
    expression = CodeFactor(code, columns)
    result = expression.run(problem.data)
    # The dtypes of pandas for text and categories are of the kind "O" too.
    if getattr(getattr(result, "dtype", None), "kind", "f") in "OUS":
        result = _Marked(result)
    factor: Any = expression
    try:
        if isinstance(result, _Marked):
            factor = _category(code, expression, result, columns, problem)
        arrays = expression.arrays(result)
    except (TypeError, ValueError) as error:
        raise EifkitError(f"The formula's term {code.name} cannot be used: {error}") from error
    if not code.columns or any(array.shape != (problem.rows,) for array in arrays):
        raise EifkitError(f"The formula's term {code.name} must give a value for each row, from some column.")
    if len(arrays) > 1:
        expression.names = tuple(f"{code.name}[{index + 1}]" for index in range(len(arrays)))
    _check_row_by_row(code, expression, arrays, problem)
    return factor


def _category(
    code: _Code, expression: CodeFactor, marked: _Marked, columns: dict[str, Column], problem: Problem
) -> Category:
    levels = marked.levels
    if levels is None and (code.source or "").startswith("C(_column_0,"):
        levels = category_of(columns[code.columns[0]], problem).labels
    if levels is None:
        levels = pd.Categorical(marked.data).remove_unused_categories().categories
    expression.levels = pd.Index(list(levels))
    if (expression.arrays(marked)[0] < 0).any():
        raise ValueError(f"some rows have none of its levels, {list(levels)}")
    contrasts = marked.contrasts() if isinstance(marked.contrasts, type) else marked.contrasts
    if contrasts is not None and not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    category = Category(code.name, expression, np.arange(len(levels)), tuple(levels), contrasts)
    # Contrasts are checked against the levels only when they are applied.
    category.coded(reduced=True)
    return category


def _check_row_by_row(
    code: _Code, expression: CodeFactor, arrays: list[np.ndarray], problem: Problem
) -> None:
    """Code such as x - x.mean() would mean something else on each fold and under each intervention."""
    if not problem.rows:
        return
    data, whole = problem.data, np.array(arrays, dtype=float)
    rows = {int(pick(data[name])) for name in code.columns for pick in (np.argmin, np.argmax)}
    for row in rows | {problem.rows // 2}:
        try:
            alone = np.ravel(expression.evaluate({name: data[name][row : row + 1] for name in code.columns}))
            agrees = np.allclose(alone, whole[:, row], rtol=1e-9, atol=1e-12, equal_nan=True)
        except (EifkitError, ValueError):
            agrees = False
        if not agrees:
            raise EifkitError(
                f"The formula's term {code.name} depends on other rows than its own, so it would change from fold "
                "to fold. Use center(), scale(), poly() or bs(), write its constants out, or add it to the data."
            )
