"""All that a summary says besides the estimates, as plain data, and the summary itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from eifkit.estimate.findings import Finding
from eifkit.estimate.inference.followed_arms import followed_arms
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.layouts import EstimateLayout
from eifkit.estimate.reports.rendering import inert
from eifkit.estimate.reports.summaries.arms import arm_table
from eifkit.estimate.reports.summaries.details import details

_COUNTS = ("rows", "events", "censored", "without outcome")


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return inert(f"<pre>{escape(self)}</pre>")


@dataclass(frozen=True, eq=False)
class Account:
    #: Lines by their title: what was asked, and then how it was answered.
    question: dict[str, list[str]]
    details: dict[str, list[str]]
    arms: pd.DataFrame

    @classmethod
    def of(cls, answer: Answer, layout: EstimateLayout) -> Account:
        sections = details(answer)
        timed = [
            f"time to {arm.node.event.title}, in {arm.node.time.title}" for arm in followed_arms(answer.first)
        ]
        outcomes = ", ".join(dict.fromkeys(filter(None, [*layout.outcomes, *timed])))
        question = {"Outcome": [outcomes] if outcomes else [], "Contrast": sections.pop("Contrast")}
        with double_precision(answer.first.job.needs_jax):
            return cls(question, sections, arm_table(answer))

    @property
    def shown_arms(self) -> pd.DataFrame:
        """The arms with their numbers as text. A mean over imputed frames may not be a whole count."""
        forms = {name: "{:,.10g}" if name in _COUNTS else "{:.6g}" for name in self.arms}
        return pd.DataFrame(
            {n: self.arms[n].map(form.format, na_action="ignore") for n, form in forms.items()}
        )

    def summary(self, estimates: pd.DataFrame, findings: Sequence[Finding]) -> Summary:
        doubts = {
            "Warning": [finding.text for finding in findings if finding.is_caution],
            "Note": [finding.text for finding in findings if not finding.is_caution],
        }
        p_values = {"p_value": "{:8.2g}".format} if "p_value" in estimates else {}
        table = estimates.to_string(float_format="{:.6g}".format, formatters=p_values, na_rep="")
        arms = self.shown_arms.rename(columns=" {}".format).to_string(na_rep="") if len(self.arms) else ""
        blocks = [
            _titled(self.question),
            arms.splitlines(),
            table.splitlines(),
            _titled(doubts),
            _titled(self.details),
        ]
        texts = ("\n".join(line.rstrip() for line in block) for block in blocks)
        return Summary("\n\n".join(filter(None, texts)))


def _titled(sections: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for title, lines in sections.items():
        yield from (f"{title if index == 0 else '':<11}{line}" for index, line in enumerate(lines))
