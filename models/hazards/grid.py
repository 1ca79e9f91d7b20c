"""The steps of time on which hazards are fitted. In each step the events come first, and then censoring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Step k holds the events after `ends[k - 1]`, up to `ends[k]`. Whoever is seen at `times[k]` is at risk."""

    times: np.ndarray
    ends: np.ndarray
    #: Whether some step holds several times of events.
    is_grouped: bool
    #: Whether the times seem to be measured, and not counted.
    is_continuous: bool

    def __len__(self) -> int:
        return len(self.times)

    def __str__(self) -> str:
        span = f"from {self.times[0]:.4g} to {self.ends[-1]:.4g}"
        return (
            f"{len(self):,} intervals {span}" if self.is_grouped else f"{len(self):,} observed times {span}"
        )

    def steps(self, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The last step in which each row is at risk."""
        of_events = np.minimum(np.searchsorted(self.ends, times), len(self) - 1)
        return np.where(codes == 0, np.searchsorted(self.times, times, "right") - 1, of_events)


def time_grid(times: np.ndarray, codes: np.ndarray, most: float, groups: int) -> TimeGrid:
    """Every time, or else every event's time, if there are at `most` so many. Otherwise up to so many `groups`."""
    distinct, events = np.unique(times), np.sort(times[codes != 0])
    is_continuous = 2 * len(distinct) > len(times)
    if len(distinct) <= most and not is_continuous:
        return TimeGrid(distinct, distinct, False, False)
    ends = np.unique(events)
    is_grouped = len(ends) > most
    cuts = ends
    if is_grouped:
        everyone = np.sort(times)
        ends = _group_ends(ends, events, everyone, groups)
        cuts = _cuts(ends, events, np.sort(times[codes == 0]), everyone)
    if not len(cuts) or (times[codes == 0] < cuts[0]).any():
        # A first step with no events holds those who are censored before any.
        first = times[codes == 0].min()
        just_before_events = np.nextafter(events[:1], -1)
        cuts, ends = np.append(first, cuts), np.append(just_before_events.min(initial=first), ends)
    return TimeGrid(cuts, ends, is_grouped, is_continuous or is_grouped)


def _group_ends(distinct: np.ndarray, events: np.ndarray, everyone: np.ndarray, groups: int) -> np.ndarray:
    """No group holds many of the events, and in none does the risk set shrink by much, not even in the tail."""
    shrinkage = -np.log1p(-np.searchsorted(everyone, distinct) / len(everyone))
    progress = np.searchsorted(events, distinct) / len(events) + shrinkage / shrinkage[-1]
    group = np.minimum(progress * groups // 2, groups - 1)
    return distinct[np.append(np.diff(group) > 0, True)]


def _cuts(ends: np.ndarray, events: np.ndarray, censored: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """For each group, the time from which a censored row counts as at risk for all of it, and before which for none.

    A row that is censored inside a group was at risk for a share of its events. Counting it in full would bias
    the hazard in proportion to the group's width. So as many rows are kept as those shares add up to, and what
    ties leave over is made good in the next group. The bias is then of the order of the width squared.
    """
    cuts, owed = [], 0.0
    for end, own in zip(ends, np.split(events, np.searchsorted(events, ends[:-1], "right")), strict=True):
        inside = censored[np.searchsorted(censored, own[0]) : np.searchsorted(censored, end)]
        if not len(inside):
            cuts.append(own[len(own) // 2])
            continue
        per_row = len(own) / (len(everyone) - np.searchsorted(everyone, own[0])) ** 2
        wanted = np.searchsorted(own, inside, "right").sum() / len(own) + owed / per_row
        candidates = np.append(np.unique(inside), end)
        gaps = wanted - (len(inside) - np.searchsorted(inside, candidates))
        best = np.abs(gaps).argmin()
        cuts.append(candidates[best])
        owed = gaps[best] * per_row
    return np.array(cuts)
