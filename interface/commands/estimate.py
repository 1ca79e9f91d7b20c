"""`eifkit estimate`: from a data file to estimates, diagnostics and a plot."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import eifkit as ek
from eifkit.checks import check_choice
from eifkit.commands.arguments import Text, Texts, graph_text, items, level, numbers, option, writing
from eifkit.errors import EifkitError, EifkitWarning

PLOT_FORMATS = (".png", ".pdf", ".svg")


def estimate(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A CSV, Parquet, Excel, Stata, SPSS, SAS or R file, or - for standard input."
        ),
    ],
    treatment: Annotated[list[str], option("COLUMN", "The treatment.")],
    outcome: Annotated[list[str], option("COLUMN", "The outcome.")],
    covariates: Annotated[Texts, option("A,B", "The columns to adjust for.")] = None,
    contrast: Annotated[
        Texts, option("LEVEL,REFERENCE", "The treatments to compare; 1,0 or yes,no if it has just those.")
    ] = None,
    event: Annotated[Texts, option("LEVEL", "Estimate the effect on the chance of this outcome.")] = None,
    graph: Annotated[
        Text, option("GRAPH", 'Identify from "x -> a; x -> y; a -> y", or a file.', "--graph")
    ] = None,
    mediators: Annotated[
        Texts, option("A,B", "Split the effect into natural direct and indirect parts.")
    ] = None,
    quantiles: Annotated[Texts, option("Q,Q", "Estimate effects on these quantiles, not the mean.")] = None,
    doses: Annotated[
        Texts, option("D,D", "The mean outcome at these values of a continuous treatment.")
    ] = None,
    reference_doses: Annotated[
        Texts, option("D,D", "With --doses and --mediators, the doses to compare with.")
    ] = None,
    kernel: Annotated[Text, option("SHAPE", "With --doses: gaussian (the default) or epanechnikov.")] = None,
    bandwidth: Annotated[
        Text, option("WIDTH", "With --doses: silverman (the default), undersmooth or a number.")
    ] = None,
    control_exposure: Annotated[Texts, option("COLUMN", "A discrete negative control exposure.")] = None,
    control_outcome: Annotated[Texts, option("COLUMN", "A discrete negative control outcome.")] = None,
    method: Annotated[
        str, option("NAME", "one-step (the default), tmle, plug-in, weighting, posterior or inverse-cdf.")
    ] = "one-step",
    models: Annotated[
        str,
        option(
            "NAME", "glm (the default) for main effects, or auto for flexible models that tune themselves."
        ),
    ] = "glm",
    form: Annotated[
        Text,
        option("NAME", "density, or regression for many mediators. With --models auto it is regression."),
    ] = None,
    variance: Annotated[
        Text, option("NAME", "eif, sandwich, bootstrap or bootstrap-t; by default eif where valid.")
    ] = None,
    resamples: Annotated[int | None, option("N", "The size of a bootstrap; 1000 by default.")] = None,
    folds: Annotated[
        int | None, option("N", "Folds for cross-fitting; 5 for one-step and tmle. 1 is none.")
    ] = None,
    repeats: Annotated[int, option("N", "Repeat the cross-fitting over this many splits.")] = 1,
    seed: Annotated[int, option("N", "Decides all that is random; 0 by default.")] = 0,
    clip: Annotated[float | None, option("P", "The least probability that a weight divides by.")] = None,
    weights: Annotated[Texts, option("COLUMN", "Sampling weights.")] = None,
    cluster: Annotated[Texts, option("COLUMN", "Groups the rows into independent clusters.")] = None,
    by: Annotated[Texts, option("COLUMN", "Estimate within each level of this column.")] = None,
    missing: Annotated[
        Texts, option("RULE,RULE", "error (the default), or complete-cases, indicators, at-random.")
    ] = None,
    categorical: Annotated[Texts, option("A,B", "Columns whose values are labels, even if numbers.")] = None,
    numeric: Annotated[Texts, option("A,B", "Columns whose values are numbers, even if labelled.")] = None,
    na: Annotated[Texts, option("VALUE", "One more value that means missing, such as -99.")] = None,
    decimal: Annotated[Text, option("MARK", "The decimal mark, if the file does not show it.")] = None,
    encoding: Annotated[Text, option("NAME", "The code page of a text file, such as cp1252.")] = None,
    sheet: Annotated[
        Text, option("NAME", "The sheet of a workbook, or the table of a zip or .RData file.")
    ] = None,
    dates: Annotated[Text, option("ORDER", "day-first or month-first, if the dates do not show it.")] = None,
    confidence: Annotated[float, option("LEVEL", "The level of the intervals; 0.95 by default.")] = 0.95,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
    plot: Annotated[Path | None, option("FILE", "Write a plot as .png, .pdf or .svg.")] = None,
) -> None:
    """Estimate a causal effect from a data file, with diagnostics.

    \b
    Examples:
      eifkit estimate study.csv --treatment a --outcome y --covariates age,sex
      eifkit estimate study.xlsx --treatment a --outcome y --mediators m --plot effects.png

    Each nuisance is a generalised linear model with main effects, unless --models is auto.
    """
    from eifkit.commands.printout import Printout, with_flags
    from eifkit.commands.questions import Question
    from eifkit.files.reading import Hints, read_columns

    check_choice("--models", models, ("glm", "auto"))
    if not 0 < confidence < 1:
        raise EifkitError(f"--confidence is between 0 and 1, such as 0.95, not {confidence:g}.")
    if (kernel is not None or bandwidth is not None) and not doses:
        raise EifkitError(
            "--kernel and --bandwidth smooth over a continuous treatment, so they need --doses."
        )
    if plot is not None:
        _check_plot(plot)
    overridden: list[str] = []

    def last(repeats: Texts, flag: str) -> Text:
        # Lists are given by repeating an option, so a repeat of any other may be meant as one.
        if repeats and len(set(repeats)) > 1:
            overridden.append(f"{flag} takes one value, so only the last is used: {repeats[-1]!r}.")
        return repeats[-1] if repeats else None

    compared = last(contrast, "--contrast")
    design = {
        "weights": last(weights, "--weights"),
        "cluster": last(cluster, "--cluster"),
        "by": last(by, "--by"),
    }
    roles: dict[str, Any] = {
        "treatment": last(treatment, "--treatment"),
        "outcome": last(outcome, "--outcome"),
        "covariates": items(covariates, "--covariates"),
        "mediators": items(mediators, "--mediators"),
        "graph": None if graph is None else graph_text(graph),
        "contrast": items(None if compared is None else [compared], "--contrast"),
        "event": last(event, "--event"),
        "quantiles": numbers(quantiles, "--quantiles"),
        "doses": numbers(doses, "--doses"),
        "reference_doses": numbers(reference_doses, "--reference-doses"),
        "control_exposure": last(control_exposure, "--control-exposure"),
        "control_outcome": last(control_outcome, "--control-outcome"),
    }
    hints: dict[str, Any] = {
        "categorical": items(categorical, "--categorical"),
        "numeric": items(numeric, "--numeric"),
        "na": na or [],
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "dates": dates,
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
        **design,
        "missing": items(missing, "--missing") or ["error"],
    }
    smoothing: dict[str, Any] = {"kernel": None, "bandwidth": None}
    if doses:
        smoothing = {"kernel": kernel or "gaussian", "bandwidth": level(bandwidth or "silverman")}
    smoother = ek.Kernel(*smoothing.values()) if doses else None

    question = Question(**roles)
    names = [*question.columns, *(name for name in (design["weights"], design["by"]) if name is not None)]
    identifiers = []
    if design["cluster"] is not None and design["cluster"] not in names:
        identifiers.append(design["cluster"])
    reword = partial(with_flags, by=design["by"])
    settings = {
        "file": str(file),
        **roles,
        **smoothing,
        "models": models,
        **fitting,
        **hints,
        "confidence": confidence,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EifkitWarning)
        groups = [name for name in (roles["treatment"], design["by"]) if name is not None]
        data = read_columns(
            file, [*names, *identifiers], Hints(**hints, identifiers=identifiers, groups=groups)
        )
        try:
            posed = question.pose(data, design["by"])
            result = ek.fit(
                posed.estimands, posed.frame, None if models == "glm" else models, kernel=smoother, **fitting
            )
            printout = Printout(result, posed, data, settings)
            if plot is not None:
                with writing(plot):
                    result.plot(confidence).savefig(plot, dpi=150)
        except EifkitError as error:
            raise EifkitError(reword(str(error))) from None
    cautions = list(dict.fromkeys([*overridden, *data.cautions, *(reword(str(w.message)) for w in caught)]))
    print(printout.json(cautions) if as_json else printout.text(), flush=True)
    for caution in cautions:
        print(f"Warning: {caution}", file=sys.stderr)
    if plot is not None and not as_json:
        print(f"\nWrote {plot}.")


def _check_plot(path: Path) -> None:
    """Refuse before the fit what would fail after it."""
    if path.suffix.lower() not in PLOT_FORMATS:
        raise EifkitError(f"--plot takes a name that ends in {', '.join(PLOT_FORMATS)}, not {str(path)!r}.")
    if not os.path.isdir(path.parent):
        raise EifkitError(f"Cannot write {path}: there is no folder {path.parent}.")
