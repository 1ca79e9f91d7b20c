"""Convex combinations of members, with the shares that minimise the held-out loss."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.targets import Member, Target

#: A member with a smaller share is dropped, since each costs time at every prediction.
LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Mixture:
    parts: Sequence[tuple[float, Callable[[EncodedRows], np.ndarray]]]

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return np.sum([share * predict(points) for share, predict in self.parts], axis=0)


def mix(sample: Target, members: Mapping[str, Member]) -> tuple[Member, dict[str, float]]:
    """The best mixture, and each member's share in it."""
    scores = np.column_stack([member.held_out for member in members.values()])
    checked = np.isfinite(scores).all(axis=1)
    check, kept = sample[checked], np.ones(len(members), dtype=bool)
    while True:
        shares = np.zeros(len(members))
        shares[kept] = _best_shares(check, scores[checked][:, kept])
        kept = shares > 0
        if shares[kept].min() >= min(LEAST_SHARE, shares.max()):
            break
        kept &= shares > shares[kept].min()
    parts = [(share, member.predict) for share, member in zip(shares, members.values(), strict=True) if share]
    by_fold = np.array([member.by_fold for member in members.values()])[kept]
    mixed = Member(Mixture(parts), scores[:, kept] @ shares[kept], np.tensordot(shares[kept], by_fold, 1))
    return mixed, dict(zip(members, shares.tolist(), strict=True))


def _best_shares(sample: Target, scores: np.ndarray) -> np.ndarray:
    """Newton's method on the simplex, from the best single member."""
    shares = np.eye(scores.shape[1])[np.argmin([sample.loss(column) for column in scores.T])]
    for _ in range(6):
        mixed = scores @ shares
        steps, curvature = sample.link.newton(sample.values, mixed)
        errors = (scores - (mixed + steps)[:, None]) * np.sqrt(sample.weights * curvature)[:, None]
        # The least |errors @ s| on the simplex is the direction of the least |errors @ v|² + (sum(v) - 1)².
        root = np.linalg.qr(errors).R / max(float(np.linalg.norm(errors @ shares)), 1e-12)
        found = nnls(np.vstack([root, np.ones(len(shares))]), np.append(np.zeros(len(root)), 1.0))[0]
        found /= found.sum()
        if not sample.loss(scores @ found) < sample.loss(mixed):
            break
        shares = found
    return shares
