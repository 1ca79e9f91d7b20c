"""What `eifkit estimate` does with its options: read the file, pose the question, fit, write and print."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import eifkit as ek
from eifkit.checks import check_choice, check_finite
from eifkit.commands.arguments import assignments, flag_of, graph_text, items, level, numbers
from eifkit.commands.entries import entry_named
from eifkit.commands.named import NamedQuestion
from eifkit.commands.outputs import Outputs
from eifkit.commands.printout import Printout
from eifkit.commands.questions import Posed, Question, with_counted
from eifkit.commands.wording import Wording
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.files.cells import some
from eifkit.files.reading import FileData, Hints, read_columns

#: The options that say what is asked, and that need no --estimand.
ROLES = (
    *("treatment", "outcome", "covariates", "mediators", "graph", "contrast", "event", "quantiles", "doses"),
    *("reference_doses", "control_exposure", "control_outcome"),
)
_DESIGN = ("weights", "cluster", "by")
_FITTING = (
    "method",
    "form",
    "variance",
    "resamples",
    "folds",
    "repeats",
    "seed",
    "clip",
    "stabilise",
    "sample",
)
#: The degrees of freedom of each column's curve under --spline.
SPLINE_TERMS = 4


@dataclass(frozen=True)
class Analysis:
    #: The value of each declared option, by its name with underscores.
    options: Mapping[str, Any]
    #: The uses of each option that only a catalog entry declares.
    extra: Mapping[str, list[str]]
    #: The command as it was typed.
    command: str

    def run(self) -> None:
        options = self.options
        self._check()
        names = ("file", "plot", "diagnostics_plot", "panel", "sensitivity_plot", "report", "save")
        outputs = Outputs(*(options[name] for name in names))
        question, confounder = self._question, self._confounder()
        with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
            warnings.simplefilter("always", EifkitWarning)
            data_set = self._data_set(stack) if self._is_partitioned else None
            data = data_set.distinct_values() if data_set else read_columns(*self._reading)
            wording = self._wording(data)
            try:
                posed = self._projected(question.pose(self._counted(data), self._last("by")))
                posing = [str(warning.message) for warning in caught]
                frame = data_set.frame_like(posed.frame) if data_set else posed.frame
                result = ek.fit(posed.estimands, frame, self._models(), kernel=self._kernel, **self._fitting)
                if data_set:
                    data = replace(data, counts=result._counts)
                sensitivities = {} if confounder is None else result._sensitivities(confounder)
                printout = Printout(result, posed, data, self._settings(), sensitivities, wording)
                origin = {
                    "question": printout.source,
                    "notes": printout.notes,
                    "cautions": [*self._overridden(), *data.cautions, *posing],
                    "command": self.command,
                    "reword": wording.of_output,
                }
                written = list(
                    outputs.write(
                        result, options["confidence"], printout.diagnostics, sensitivities, **origin
                    )
                )
            except EifkitError as error:
                raise EifkitError(wording.of_message(self._with_advice(str(error), data))) from None
        raised = (wording.of_message(str(warning.message)) for warning in caught)
        cautions = list(dict.fromkeys([*self._overridden(), *data.cautions, *raised]))
        print(printout.json(cautions) if options["as_json"] else printout.text(), flush=True)
        for caution in cautions:
            print(f"Warning: {caution}", file=sys.stderr)
        if written and not options["as_json"]:
            print(f"\nWrote {', '.join(map(str, written))}.")

    def _check(self) -> None:
        options = self.options
        check_choice("--models", options["models"], ("glm", "auto", "bart"))
        if not 0 < options["confidence"] < 1:
            raise EifkitError(
                f"--confidence is between 0 and 1, such as 0.95, not {options['confidence']:g}."
            )
        if (options["kernel"] is not None or options["bandwidth"] is not None) and not options["doses"]:
            raise EifkitError(
                "--kernel and --bandwidth smooth over a continuous treatment, so they need --doses."
            )
        if self.extra and not options["estimand"]:
            raise EifkitError(
                f"{next(iter(self.extra))} needs an --estimand that takes it. `eifkit estimands` lists them."
            )

    def _last(self, name: str) -> str | None:
        return self.options[name][-1] if self.options[name] else None

    def _items(self, name: str) -> list[str]:
        return items(self.options[name], flag_of(name))

    @cached_property
    def _given(self) -> dict[str, list[str]]:
        uses = {name: self.options[name] for name in ROLES if self.options[name] is not None}
        declared = {flag_of(name): [use] if isinstance(use, str) else list(use) for name, use in uses.items()}
        return declared | dict(self.extra)

    def _overridden(self) -> Iterator[str]:
        """Lists are given by repeating an option, so a repeat of any other may be meant as one."""
        uses = self._given | {flag_of(name): self.options[name] or [] for name in _DESIGN}
        for flag, texts in uses.items():
            if (flag in self._question.single_flags or flag[2:] in _DESIGN) and len(set(texts)) > 1:
                yield f"{flag} takes one value, so only the last is used: {texts[-1]!r}."

    @cached_property
    def _question(self) -> Question | NamedQuestion:
        names, graph = list(dict.fromkeys(self._items("estimand"))), self.options["graph"]
        if not names and self._last("contrast") == "pairwise":
            names = ["ate"]
        # A graph identifies the average effect in its own way.
        if names and (names != ["ate"] or graph is None or self.extra):
            return NamedQuestion([entry_named(name) for name in names], self._given, self.options["seed"])
        treatment, outcome, compared = self._last("treatment"), self._last("outcome"), self._last("contrast")
        if treatment is None or outcome is None:
            raise EifkitError("The average effect needs --treatment and --outcome.")
        return Question(
            treatment,
            outcome,
            self._items("covariates"),
            self._items("mediators"),
            None if graph is None else graph_text(graph),
            items(None if compared is None else [compared], "--contrast"),
            self._last("event"),
            numbers(self.options["quantiles"], "--quantiles"),
            numbers(self.options["doses"], "--doses"),
            numbers(self.options["reference_doses"], "--reference-doses"),
            self._last("control_exposure"),
            self._last("control_outcome"),
        )

    @cached_property
    def _fitting(self) -> dict[str, Any]:
        design = {name: self._last(name) for name in _DESIGN}
        return {
            **{n: self.options[n] for n in _FITTING},
            **design,
            "missing": self._items("missing") or ["error"],
        }

    @cached_property
    def _hints(self) -> dict[str, Any]:
        lists = {name: self._items(name) for name in ("categorical", "numeric")}
        words = {name: self.options[name] for name in ("decimal", "encoding", "sheet", "dates")}
        return {**lists, "na": self.options["na"] or [], **words}

    @cached_property
    def _smoothing(self) -> dict[str, Any]:
        if not self.options["doses"]:
            return {"kernel": None, "bandwidth": None}
        return {
            "kernel": self.options["kernel"] or "gaussian",
            "bandwidth": level(self.options["bandwidth"] or "silverman"),
        }

    @property
    def _kernel(self) -> Any:
        return ek.Kernel(*self._smoothing.values()) if self.options["doses"] else None

    def _models(self) -> Any:
        name = self.options["models"]
        if name == "bart":
            return ek.models.BART()
        return None if name == "glm" else name

    def _confounder(self) -> dict[str, Any] | None:
        """The arguments of `sensitivity`, if any option asks for it."""
        options, arguments = self.options, dict[str, Any]()
        if options["shares"] is not None:
            shares = [level(item) for item in items([options["shares"]], "--shares")]
            if len(shares) != 2 or not all(not isinstance(share, str) and 0 <= share < 1 for share in shares):
                raise EifkitError("--shares takes two shares from 0 to below 1, as in --shares 0.05,0.03.")
            arguments["outcome"], arguments["treatment"] = shares
        if options["benchmark"]:
            if arguments:
                raise EifkitError("--benchmark measures the shares that --shares states. Give one of them.")
            arguments["benchmark"] = self._items("benchmark")
        if options["benchmark_times"] is not None:
            if not options["benchmark"]:
                raise EifkitError(
                    "--benchmark-times multiplies the strength of a covariate, so it needs --benchmark."
                )
            check_finite("--benchmark-times", options["benchmark_times"], above=0)
            arguments["times"] = options["benchmark_times"]
        if not (arguments or options["sensitivity"] or options["sensitivity_plot"]):
            return None
        return {**arguments, "level": options["confidence"]}

    @property
    def _is_partitioned(self) -> bool:
        file = self.options["file"]
        return self.options["sample"] is not None or (str(file) != "-" and os.path.isdir(file))

    def _data_set(self, stack: ExitStack) -> Any:
        from eifkit.files.data_sets import DataSet, configured_client

        if self._confounder() is not None:
            raise EifkitError(
                "--sensitivity, --shares, --benchmark and --sensitivity-plot cannot be used on partitioned data, "
                "since they need every row again. Use them on one file, without --sample."
            )
        stack.enter_context(configured_client())
        return DataSet(*self._reading)

    @property
    def _reading(self) -> tuple[Path, list[str], Hints]:
        question, cluster, by = self._question, self._last("cluster"), self._last("by")
        names = [*question.columns, *(name for name in (self._last("weights"), by) if name is not None)]
        identifiers = [] if cluster is None or cluster in names else [cluster]
        hints = Hints(**self._hints, identifiers=identifiers, groups=[*question.groups, *filter(None, [by])])
        return Path(self.options["file"]), [*names, *identifiers], hints

    def _counted(self, data: FileData) -> FileData:
        levels = assignments(self.options["count"], "--count", str)
        if unused := [name for name in levels if name not in data.columns]:
            raise EifkitError(
                f"--count names {unused[0]!r}, but the columns in use are {some(list(data.columns), 30)}."
            )
        return with_counted(data, levels)

    def _with_advice(self, message: str, data: FileData) -> str:
        """Where labels were used as numbers, the command's way out takes the place of the library's."""
        cause = message.split(". ")[0].removesuffix(".")
        for name, column in data.columns.items():
            if (
                "holds text" in cause
                and not column.is_numeric
                and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", cause)
            ):
                return (
                    f"{cause}. Say which of {some(column.levels)} is 1, as in --count {name}=LEVEL, or name the "
                    "column in --numeric if its labels have codes."
                )
        return message

    def _wording(self, data: FileData) -> Wording:
        entries = getattr(self._question, "entries", ())
        flags = {name: argument.flag for entry in entries for name, argument in entry.arguments.items()}
        return Wording(
            {n: flag for n, flag in flags.items() if n != "by"}, list(data.columns), self._last("by")
        )

    def _projected(self, posed: Posed) -> Posed:
        """A formula is Python code, so the command writes its own from the columns' names."""
        straight, curved = self._items("project"), self._items("spline")
        if not (straight or curved):
            return posed
        for name in *straight, *curved:
            if name not in self._question.columns or "`" in name:
                raise EifkitError(
                    f"--project and --spline take columns of --covariates, with no ` in their names; got {name!r}."
                )
        terms = [f"`{name}`" for name in straight] + [f"bs(`{name}`, df={SPLINE_TERMS})" for name in curved]
        estimands = posed.estimands if len(posed.estimands) > 1 else next(iter(posed.estimands.values()))
        return replace(posed, estimands=ek.project(estimands, " + ".join(terms)), is_projected=True)

    def _settings(self) -> dict[str, Any]:
        options, question = self.options, self._question
        lists = ("covariates", "mediators", "quantiles", "doses", "reference_doses")
        roles: dict[str, Any] = {name: [] if name in lists else None for name in ROLES}
        asked = {name: self._items(name) for name in ("estimand", "project", "spline")}
        return {
            "file": str(options["file"]),
            **asked,
            **roles,
            "event": self._last("event"),
            **question.settings,
            **self._smoothing,
            "models": options["models"],
            **self._fitting,
            **self._hints,
            "count": assignments(options["count"], "--count", str),
            "confidence": options["confidence"],
            "sensitivity": self._confounder(),
        }
