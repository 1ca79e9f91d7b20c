"""`eifkit estimate`: from a data file to estimates, diagnostics and a plot."""

import csv
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import eifkit as ek
from eifkit.arguments import graph_text, level
from eifkit.errors import EifkitError, EifkitWarning

Text = str | None
Texts = list[str] | None

PLOT_FORMATS = (".png", ".pdf", ".svg")
_FIT_OPTIONS = (
    "method|variance|resamples|form|folds|repeats|weights|cluster|missing|by|clip|kernel|bandwidth|contrast"
)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def estimate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV, Parquet, Excel or Stata file.")],
    treatment: Annotated[str, _option("COLUMN", "The treatment.")],
    outcome: Annotated[str, _option("COLUMN", "The outcome.")],
    covariates: Annotated[Texts, _option("A,B", "The columns to adjust for.")] = None,
    contrast: Annotated[
        Text, _option("LEVEL,REFERENCE", "The treatments to compare; 1,0 if it has just those.")
    ] = None,
    event: Annotated[Text, _option("LEVEL", "Estimate the effect on the chance of this outcome.")] = None,
    graph: Annotated[
        Text, _option("GRAPH", 'Identify from "x -> a; x -> y; a -> y", or a file.', "--graph")
    ] = None,
    mediators: Annotated[
        Texts, _option("A,B", "Split the effect into natural direct and indirect parts.")
    ] = None,
    quantiles: Annotated[Texts, _option("Q,Q", "Estimate effects on these quantiles, not the mean.")] = None,
    doses: Annotated[
        Texts, _option("D,D", "The mean outcome at these values of a continuous treatment.")
    ] = None,
    reference_doses: Annotated[
        Texts, _option("D,D", "With --doses and --mediators, the doses to compare with.")
    ] = None,
    kernel: Annotated[Text, _option("SHAPE", "With --doses: gaussian (the default) or epanechnikov.")] = None,
    bandwidth: Annotated[
        Text, _option("WIDTH", "With --doses: silverman (the default), undersmooth or a number.")
    ] = None,
    control_exposure: Annotated[Text, _option("COLUMN", "A discrete negative control exposure.")] = None,
    control_outcome: Annotated[Text, _option("COLUMN", "A discrete negative control outcome.")] = None,
    method: Annotated[
        str, _option("NAME", "one-step (the default), tmle, plug-in, weighting, posterior or inverse-cdf.")
    ] = "one-step",
    form: Annotated[
        str, _option("NAME", "density (the default), or regression for many mediators.")
    ] = "density",
    variance: Annotated[
        Text, _option("NAME", "eif, sandwich, bootstrap or bootstrap-t; by default eif where valid.")
    ] = None,
    resamples: Annotated[int | None, _option("N", "The size of a bootstrap; 1000 by default.")] = None,
    folds: Annotated[
        int | None, _option("N", "Folds for cross-fitting; 5 for one-step and tmle. 1 is none.")
    ] = None,
    repeats: Annotated[int, _option("N", "Repeat the cross-fitting over this many splits.")] = 1,
    seed: Annotated[int, _option("N", "Decides all that is random; 0 by default.")] = 0,
    clip: Annotated[float | None, _option("P", "The least probability that a weight divides by.")] = None,
    weights: Annotated[Text, _option("COLUMN", "Sampling weights.")] = None,
    cluster: Annotated[Text, _option("COLUMN", "Groups the rows into independent clusters.")] = None,
    by: Annotated[Text, _option("COLUMN", "Estimate within each level of this column.")] = None,
    missing: Annotated[
        Texts, _option("RULE,RULE", "error (the default), or complete-cases, indicators, at-random.")
    ] = None,
    categorical: Annotated[Texts, _option("A,B", "Columns whose values are labels, even if numbers.")] = None,
    numeric: Annotated[Texts, _option("A,B", "Columns whose values are numbers, even if labelled.")] = None,
    na: Annotated[Texts, _option("VALUE", "One more value that means missing, such as -99.")] = None,
    decimal: Annotated[Text, _option("MARK", "The decimal mark, if the file does not show it.")] = None,
    encoding: Annotated[Text, _option("NAME", "The code page of a text file, such as cp1252.")] = None,
    sheet: Annotated[Text, _option("NAME", "The sheet of a workbook.")] = None,
    confidence: Annotated[float, _option("LEVEL", "The level of the intervals; 0.95 by default.")] = 0.95,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
    plot: Annotated[Path | None, _option("FILE", "Write a plot as .png, .pdf or .svg.")] = None,
) -> None:
    """Estimate a causal effect from a data file, with diagnostics.

    \b
    Examples:
      eifkit estimate study.csv --treatment a --outcome y --covariates age,sex
      eifkit estimate study.xlsx --treatment a --outcome y --mediators m --plot effects.png

    Each nuisance is a generalised linear model with main effects. For other models, use eifkit.fit.
    """
    from eifkit.questions import Question
    from eifkit.reading import Hints, read
    from eifkit.report import Report

    if not 0 < confidence < 1:
        raise EifkitError(f"--confidence is between 0 and 1, such as 0.95, not {confidence:g}.")
    if (kernel is not None or bandwidth is not None) and not doses:
        raise EifkitError(
            "--kernel and --bandwidth smooth over a continuous treatment, so they need --doses."
        )
    if plot is not None:
        _check_plot(plot)
    roles: dict[str, Any] = {
        "treatment": treatment,
        "outcome": outcome,
        "covariates": _items(covariates, "--covariates"),
        "mediators": _items(mediators, "--mediators"),
        "graph": None if graph is None else graph_text(graph),
        "contrast": _items(None if contrast is None else [contrast], "--contrast"),
        "event": event,
        "quantiles": _numbers(quantiles, "--quantiles"),
        "doses": _numbers(doses, "--doses"),
        "reference_doses": _numbers(reference_doses, "--reference-doses"),
        "control_exposure": control_exposure,
        "control_outcome": control_outcome,
    }
    hints: dict[str, Any] = {
        "categorical": _items(categorical, "--categorical"),
        "numeric": _items(numeric, "--numeric"),
        "na": na or [],
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    fitting: dict[str, Any] = {
        "method": method,
        "form": form,
        "variance": variance,
        "resamples": resamples,
        "folds": folds,
        "repeats": repeats,
        "seed": seed,
        "clip": clip,
        "weights": weights,
        "cluster": cluster,
        "by": by,
        "missing": _items(missing, "--missing") or ["error"],
    }
    smoothing: dict[str, Any] = {"kernel": None, "bandwidth": None}
    if doses:
        smoothing = {"kernel": kernel or "gaussian", "bandwidth": level(bandwidth or "silverman")}
    smoother = ek.Kernel(*smoothing.values()) if doses else None

    question = Question(**roles)
    names = [*question.columns, *(name for name in (weights, by) if name is not None)]
    identifiers = [cluster] if cluster is not None and cluster not in names else []
    settings = {"file": str(file), **roles, **smoothing, **fitting, **hints, "confidence": confidence}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EifkitWarning)
        data = read(file, [*names, *identifiers], Hints(**hints, identifiers=identifiers))
        try:
            posed = question.pose(data)
            result = ek.fit(posed.estimands, posed.frame, kernel=smoother, **fitting)
            report = Report(result, posed, data, settings, _with_flags)
            if plot is not None:
                _save(result.plot(confidence), plot)
        except EifkitError as error:
            raise EifkitError(_with_flags(str(error))) from None
    cautions = list(dict.fromkeys([*data.cautions, *(_with_flags(str(w.message)) for w in caught)]))
    print(report.json(cautions) if as_json else report.text(), flush=True)
    for caution in cautions:
        print(f"Warning: {caution}", file=sys.stderr)
    if plot is not None and not as_json:
        print(f"\nWrote {plot}.")


def _items(repeats: Sequence[str] | None, option: str) -> list[str]:
    """The items of an option, separated by commas and quoted as in a CSV file."""
    items = []
    for text in repeats or ():
        try:
            found = [item.strip() for item in next(csv.reader([text], skipinitialspace=True, strict=True))]
        except csv.Error:
            found = []
        if not found or not all(found):
            raise EifkitError(f'{option} takes items such as a,b or "a, with a comma",b, not {text!r}.')
        items += found
    return items


def _numbers(repeats: Sequence[str] | None, option: str) -> list[float]:
    numbers = []
    for item in _items(repeats, option):
        if isinstance(value := level(item), str) or not math.isfinite(value):
            raise EifkitError(f"{option} takes numbers with commas between them, not {item!r}.")
        numbers.append(float(value))
    return list(dict.fromkeys(numbers))


def _with_flags(message: str) -> str:
    """A message of the library, with the arguments of `fit` spelled as options."""
    pattern = rf"""(?<![\w'"-])({_FIT_OPTIONS})=(?:"([\w-]+)"|(\d+)\b|(?=[\s,.]))"""
    message = re.sub(pattern, lambda match: f"--{match[1]} {match[2] or match[3] or ''}".strip(), message)
    return re.sub(r"\bresult\.(weights|diagnostics\(\))", "the diagnostics", message)


def _check_plot(path: Path) -> None:
    """Refuse before the fit what would fail after it."""
    if path.suffix.lower() not in PLOT_FORMATS:
        raise EifkitError(f"--plot takes a name that ends in {', '.join(PLOT_FORMATS)}, not {str(path)!r}.")
    if not os.path.isdir(path.parent):
        raise EifkitError(f"Cannot write {path}: there is no folder {path.parent}.")


def _save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise EifkitError(f"Cannot write {path}: {error.strerror}.") from None
