"""What each level of effort spends."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    #: The most times that the kernel is fitted, each time with distances learned from the fit before.
    kernels: int
    #: The kernel's landmarks at 1,000 rows. They grow slowly with the rows, to twice as many.
    landmarks: int
    #: The number of trees in each batch. Boosting may stop after any batch.
    batches: tuple[int, ...]
    learning_rate: float
    #: Whether the regressions are also fitted in each arm alone.
    by_arm: bool = False

    def for_scale(self) -> Effort:
        """The lesser effort for a law's spread: one kernel, no trees, and the arms together."""
        return replace(self, kernels=1, batches=(), by_arm=False)


EFFORTS = {
    "low": Effort(kernels=1, landmarks=100, batches=(), learning_rate=0.2),
    "medium": Effort(kernels=3, landmarks=150, batches=(20, 30, 50, 100), learning_rate=0.2, by_arm=True),
    "high": Effort(
        kernels=5, landmarks=400, batches=(60, 90, 150, 300, 300), learning_rate=0.07, by_arm=True
    ),
}
