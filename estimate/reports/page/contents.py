"""What a report says, section by section."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from eifkit.derive.core.nodes import listed_titles
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import covariate_columns
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.confounding.sensitivity import Sensitivity
from eifkit.estimate.reports.diagnostics import Diagnostics
from eifkit.estimate.reports.estimated import Estimated
from eifkit.estimate.reports.layouts import in_words
from eifkit.estimate.reports.page import markup, theory
from eifkit.estimate.reports.rendering import Tables, rounded
from eifkit.estimate.reports.stored.versions import versions
from eifkit.writing import replacing

#: The most estimates that the opening states, and the most subgroups that are diagnosed.
MOST_STATED, MOST_PARTS = 4, 8


@dataclass(frozen=True)
class Provenance:
    """What a caller knows of a result that the result does not, such as its file and its command."""

    question: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()
    command: str | None = None
    #: Puts advice in the caller's terms.
    reword: Callable[[str], str] = str


@dataclass(frozen=True)
class Report:
    result: Estimated
    answer: Answer
    level: float
    #: By the name of a single fit, or "" for the whole. In place of a sensitivity may be why there is none.
    diagnostics: Mapping[str, Diagnostics]
    sensitivities: Mapping[str, Sensitivity | str]
    origin: Provenance

    def write(self, path: Any, title: str | None) -> None:
        sections = {
            "Question": self._question(),
            "Assumptions": [markup.bullets(theory.assumptions(self.answer))],
            "Estimates": self._estimates(),
            "Diagnostics": self._diagnostics(),
            "Sensitivity": self._sensitivity(),
            "Methods": self._methods(),
            "Derivation": self._derivation(),
            "To repeat it": self._repeating(),
        }
        page = markup.document(title or self._title(), "\n".join(self._lead()), sections)
        with replacing(path) as stream:
            stream.write(page.encode("utf-8", "replace"))

    def _title(self) -> str:
        treatments = listed_titles(self.answer.plan.treatments[:1])
        outcomes = ", ".join(self.result._account.question["Outcome"])
        return f"{treatments} and {outcomes}" if treatments and outcomes else "Estimates"

    def _lead(self) -> Iterator[str]:
        if len(self.result._labels) <= MOST_STATED:
            for label, row in self.result.to_frame(self.level).iterrows():
                yield markup.paragraph(self._stated(label, row), "answer")
        cautions = [
            self.origin.reword(finding.text) for finding in self.result._record.findings if finding.is_caution
        ]
        for text in dict.fromkeys([*self.origin.cautions, *cautions]):
            yield markup.paragraph(f"Warning: {text}", "warning")

    def _stated(self, label: Any, row: pd.Series) -> str:
        estimate, lower, upper = rounded(row["estimate"], row["lower"], row["upper"])
        text = f"{in_words(label)}: {estimate}"
        if self.result.variance:
            text += f" ({100 * self.level:g}% {self.result._inference.interval_name} {lower} to {upper})"
        return text

    def _question(self) -> Iterator[str]:
        account, estimands = self.result._account, list(self.answer.estimands.values())
        labels = ", ".join(dict.fromkeys(estimand.label for estimand in estimands if estimand.label))
        covariates = covariate_columns(estimands)
        asked = {
            "Estimand": [labels] if estimands[0].label else [],
            **account.question,
            "Covariates": [", ".join(covariates)] if covariates else [],
            "Data": account.details["Data"],
        }
        yield markup.titled({**asked, **self.origin.question})

    def _estimates(self) -> Iterator[str]:
        if len(arms := self.result._account.arms):
            yield markup.table(arms)
        estimates = self.result._headline(self.level)
        if "p_value" in estimates:
            estimates["p_value"] = estimates["p_value"].map("{:.2g}".format, na_action="ignore")
        yield markup.table(estimates.set_axis(pd.Index(map(in_words, self.result._labels))))
        yield _picture(lambda: self.result.plot(self.level), "The estimates and their intervals")
        notes = [
            self.origin.reword(finding.text)
            for finding in self.result._record.findings
            if not finding.is_caution
        ]
        yield markup.bullets([*self.origin.notes, *notes])

    def _diagnostics(self) -> Iterator[str]:
        for name, found in list(self.diagnostics.items())[:MOST_PARTS]:
            if name:
                yield markup.heading(f"In {name}")
            yield _picture(found.plot, "Overlap, effective sample sizes, balance, influential rows and fit")
            yield from self._tables(found)
        if len(self.diagnostics) > MOST_PARTS:
            yield markup.paragraph(f"These are the first {MOST_PARTS} of {len(self.diagnostics):,} fits.")

    def _sensitivity(self) -> Iterator[str]:
        for name, found in list(self.sensitivities.items())[:MOST_PARTS]:
            if name:
                yield markup.heading(f"In {name}")
            if isinstance(found, str):
                yield markup.paragraph(
                    f"No bound under unmeasured confounding is given. {self.origin.reword(found)}"
                )
            else:
                yield from self._tables(found)
                yield _picture(found.plot, "The bound over both strengths of a confounder")

    def _tables(self, tables: Tables) -> Iterator[str]:
        for title, body in tables._sections():
            if title and len(body):
                yield markup.heading(title)
            if isinstance(body, str):
                yield from (markup.paragraph(self.origin.reword(line)) for line in body.splitlines())
            elif len(body):
                yield markup.table(body)

    def _methods(self) -> Iterator[str]:
        details = self.result._account.details
        shown = [title for title in details if title not in ("Data", "Estimand")]
        yield markup.titled({title: [self.origin.reword(line) for line in details[title]] for title in shown})

    def _derivation(self) -> Iterator[str]:
        yield markup.verbatim("\n".join(self.result._account.details["Estimand"]))
        for title, texts in theory.derivations(self.answer):
            yield markup.heading(f"Efficient influence function: {title}")
            yield from map(markup.verbatim, texts)

    def _repeating(self) -> Iterator[str]:
        if self.origin.command is not None:
            yield markup.verbatim(self.origin.command)
        options, stated = self.answer.plan.options, [f"folds {self.answer.folds.max() + 1}"]
        for option in fields(options):
            value = getattr(options, option.name)
            if option.name in ("seed", "caps_by_model"):
                continue
            if option.name == "method" or value != option.default:
                stated.append(f"{option.name} {value}")
        made_by = ", ".join(f"{name} {version}" for name, version in versions().items())
        yield markup.titled(
            {"Seed": [str(options.seed)], "Settings": [", ".join(stated)], "Versions": [made_by]}
        )
        yield markup.paragraph("On one machine, the same data, settings and versions give the same digits.")


def _picture(draw: Callable[[], Any], description: str) -> str:
    try:
        return markup.picture(draw(), description)
    except EifkitError as refusal:
        return markup.paragraph(f"No picture: {refusal}")
