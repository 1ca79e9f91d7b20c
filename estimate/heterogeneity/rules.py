"""A treatment rule that some rows chose, with its value on the others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from eifkit.estimate.data.frames import as_frame
from eifkit.estimate.heterogeneity.held_out import mean_table
from eifkit.estimate.heterogeneity.new_rows import coded_rows
from eifkit.estimate.heterogeneity.row_scores import RowScores
from eifkit.estimate.heterogeneity.trees import Split, Tree, best_tree, decisions, treated_where
from eifkit.estimate.reports.rendering import Section, Tables
from eifkit.models.protocol import Column


class Rule(Tables):
    """A shallow tree that says whom to treat.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> frame["y"] += 2 * a * x
    >>> result = ek.fit(ek.catalog.ate("a", "y", "x"), frame, {"y": ek.models.GLM("a * x")})
    >>> effects = ek.row_effects(result, learner=ek.models.GLM())
    >>> effects.rule(depth=1).predict(pd.DataFrame({"x": [-3, 1]})).tolist()
    [False, True]
    """

    def __init__(
        self,
        rows: RowScores,
        columns: Mapping[str, Column],
        is_held_out: np.ndarray,
        depth: int,
        cost: float,
        level: float,
        arms: tuple[str, str],
        better: str,
    ) -> None:
        self._arms, self._better = arms, better
        effects = rows.scores if better == "higher" else -rows.scores
        gains, values, sample = effects - cost, rows.table.values, rows.sample
        chosen = {name: values[name][~is_held_out] for name in columns}
        self._tree = best_tree(columns, chosen, (gains * sample.weights)[~is_held_out], depth)
        self._cost = cost
        treats = decisions(self._tree, values, sample.size)
        #: Whether each row was kept from choosing the rule.
        self.held_out = pd.Series(is_held_out, sample.index, name="held_out")
        #: The share of those rows that it treats.
        self.treated = float(np.average(treats[is_held_out], weights=sample.weights[is_held_out]))
        against = {"over treating no one": gains * treats, "over treating everyone": -gains * ~treats}
        held = np.stack([own[is_held_out] for own in against.values()])
        #: By how much it betters the mean outcome, net of the cost, as those rows estimate it.
        self.value = mean_table(held, sample.at_rows(is_held_out), level).set_axis(list(against))

    def predict(self, frame: Any) -> pd.Series:
        """Whether the rule treats each row of a frame, which needs only the columns that it splits on.

        Args:
            frame: A pandas or polars frame.

        Returns:
            A Series with the frame's index.
        """
        frame = as_frame(frame)
        values = coded_rows(frame, _columns_in(self._tree))
        return pd.Series(decisions(self._tree, values, len(frame)), frame.index, name="treat")

    def _sections(self) -> Iterable[Section]:
        if isinstance(self._tree, Split):
            yield "Treat where", "\nor ".join(treated_where(self._tree))
        else:
            yield "", "Treat everyone." if self._tree else "Treat no one."
        treated, untreated = self._arms
        yield (
            "",
            f"To treat is to give {treated} in place of {untreated}. A {self._better} outcome is better.",
        )
        net = f", net of a cost of {self._cost:g}" if self._cost else ""
        count = self.held_out.sum()
        yield f"Gain{net}, on {count:,} rows that did not choose it ({self.treated:.0%} treated)", self.value


def _columns_in(tree: Tree) -> dict[str, Column]:
    if not isinstance(tree, Split):
        return {}
    return {tree.column.name: tree.column, **_columns_in(tree.left), **_columns_in(tree.right)}
