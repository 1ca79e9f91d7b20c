"""The options of `eifkit estimate`, and the list of its estimands."""

import shlex
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from eifkit.commands.arguments import Text, Texts, option

File = Path | None


class WithEntries(TyperCommand):
    """A command that also takes the arguments of the catalog's entries. They are looked up only if it meets one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        takes_value = {
            name: not getattr(own, "is_flag", False) for own in self.get_params(ctx) for name in own.opts
        }
        extra, kept, words = dict[str, list[str]](), list[str](), iter(args)
        for word in words:
            flag, is_joined, value = word.partition("=")
            if word == "--":
                kept += [word, *words]
            elif flag in takes_value or not flag.startswith("--") or flag not in _flags_of_entries():
                kept.append(word)
                # A declared option's value may itself look like an entry's option.
                if word.startswith("--") and takes_value.get(word, False):
                    kept += islice(words, 1)
            elif is_joined or (value := next(words, "")):
                extra.setdefault(flag, []).append(value)
            else:
                ctx.fail(f"Option '{flag}' requires an argument.")
        ctx.obj = extra, shlex.join(["eifkit", "estimate", *args])
        return super().parse_args(ctx, kept)


def _flags_of_entries() -> set[str]:
    from eifkit.commands.entries import flags

    return flags()


def estimands(
    name: Annotated[
        Text, typer.Argument(metavar="[NAME]", help="Show only this one.", show_default=False)
    ] = None,
) -> None:
    """List what --estimand takes, with the options of each. Those in brackets may be left out."""
    from eifkit.commands.entries import entry_named, table

    print(*(table().values() if name is None else [entry_named(name)]), sep="\n\n")


def estimate(
    ctx: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A CSV, Parquet, Excel, Stata, SPSS, SAS or R file, a folder of Parquet, or - for standard input.",
        ),
    ],
    estimand: Annotated[
        Texts,
        option("NAME,NAME", "ate (the default), att, risk-ratio, late or any that `eifkit estimands` lists."),
    ] = None,
    treatment: Annotated[Texts, option("COLUMN", "The treatment.")] = None,
    outcome: Annotated[Texts, option("COLUMN", "The outcome.")] = None,
    covariates: Annotated[Texts, option("A,B", "The columns to adjust for.")] = None,
    contrast: Annotated[
        Texts,
        option(
            "LEVEL,REFERENCE", "The treatments to compare; 1,0 or yes,no if it has just those. Or pairwise."
        ),
    ] = None,
    event: Annotated[
        Texts, option("LEVEL", "The outcome's level to count. For a time to an event, the column of events.")
    ] = None,
    count: Annotated[
        Texts, option("COLUMN=LEVEL", "Read a column as 1 at this level, and otherwise 0.")
    ] = None,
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
    control_exposure: Annotated[Texts, option("COLUMN", "A negative control exposure.")] = None,
    control_outcome: Annotated[Texts, option("COLUMN", "A negative control outcome.")] = None,
    project: Annotated[Texts, option("A,B", "Show how the effect varies with these covariates.")] = None,
    spline: Annotated[Texts, option("A,B", "The same, as a curve in each of these.")] = None,
    method: Annotated[
        str, option("NAME", "one-step (the default), tmle, plug-in, weighting, posterior or inverse-cdf.")
    ] = "one-step",
    models: Annotated[
        str,
        option("NAME", "glm (the default) for main effects, auto for models that tune themselves, or bart."),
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
    sample: Annotated[
        int | None,
        option("N", "Read Parquet in partitions, and fit the models to N rows; 100000 for a folder."),
    ] = None,
    seed: Annotated[int, option("N", "Decides all that is random; 0 by default.")] = 0,
    clip: Annotated[float | None, option("P", "The least probability that a weight divides by.")] = None,
    stabilise: Annotated[
        Text, option("NAME", "Steady the weights: hajek, capped, logit-shift or regression.")
    ] = None,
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
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Bound the effect under an unmeasured confounder.")
    ] = False,
    shares: Annotated[
        Text,
        option("SHARE,SHARE", "What that explains of the outcome and of the weights; 0.03,0.03 by default."),
    ] = None,
    benchmark: Annotated[Texts, option("A,B", "Make the confounder as strong as these covariates.")] = None,
    benchmark_times: Annotated[
        float | None, option("K", "Make it this many times as strong as them.")
    ] = None,
    report: Annotated[File, option("FILE", "Write the whole analysis as one .html file.")] = None,
    save: Annotated[File, option("FILE", "Write the result, for eifkit.load in Python.")] = None,
    plot: Annotated[File, option("FILE", "Draw the estimates, as .png, .pdf or .svg.")] = None,
    diagnostics_plot: Annotated[File, option("FILE", "Draw the diagnostics.")] = None,
    panel: Annotated[
        Text, option("NAME", "Only one of them: overlap, weights, balance, influential or nuisances.")
    ] = None,
    sensitivity_plot: Annotated[
        File, option("FILE", "Draw the bound over every strength of a confounder.")
    ] = None,
) -> None:
    """Estimate a causal effect from a data file, with diagnostics.

    \b
    Examples:
      eifkit estimate study.csv --treatment a --outcome y --covariates age,sex --report study.html
      eifkit estimate study.sav --estimand late --instrument z --treatment a --outcome y
      eifkit estimate study.xlsx --treatment a --outcome y --mediators m --plot effects.png

    Some estimands have options of their own, such as --instrument, which `eifkit estimands` lists.
    """
    options = dict(locals())
    from eifkit.commands.analysis import Analysis

    for name in "treatment", "outcome":
        if not options[name] and not estimand:
            ctx.fail(f"Missing option '--{name}'.")
    Analysis(options, *ctx.obj).run()
