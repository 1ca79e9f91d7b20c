"""`eifkit demo`: a worked example on a simulated study, which needs no data and no extras."""

from __future__ import annotations

from typing import TYPE_CHECKING

import eifkit as ek

if TYPE_CHECKING:
    import pandas as pd

TRUE_EFFECT = 2.0
STUDY_SIZE = 2000


def demo() -> None:
    """Derive, check and estimate an effect in a simulated study."""
    X = ek.Variable("X", columns=["age", "severity"])
    A, Y = ek.Variable("treated", levels=(0, 1)), ek.Variable("recovery")
    mu = ek.E(Y, given=[A, X])
    ate = ek.E(mu.at({A: 1}) - mu.at({A: 0})).named("average treatment effect", "treated = 1 versus 0")
    print(ek.eif(ate), ek.verify(ate), sep="\n\n", end="\n\n")
    frame = _study()
    print(ek.fit(ate, frame).summary())
    crude = frame.groupby("treated")["recovery"].mean().diff().iloc[1]
    print(f"\nThe true effect is {TRUE_EFFECT:g}. The unadjusted difference is {crude:.2f}.")


def _study() -> pd.DataFrame:
    """Older and sicker people are treated more often and do worse, which hides the treatment's effect."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    age, severity = rng.normal(50, 10, STUDY_SIZE), rng.normal(size=STUDY_SIZE)
    treated = rng.binomial(1, 1 / (1 + np.exp(-0.05 * (age - 50) - 0.6 * severity)))
    recovery = TRUE_EFFECT * treated - 0.1 * (age - 50) - 1.5 * severity + rng.normal(size=STUDY_SIZE)
    return pd.DataFrame({"age": age, "severity": severity, "treated": treated, "recovery": recovery})
