"""The average effect by the two other tools that automate influence functions. They run in their own environment."""

import pandas as pd
from speed_work import covariates

#: ChiRho's Monte Carlo draws, for the functional and for the Fisher information.
DRAWS = 10_000


def pydimple(frame: pd.DataFrame) -> dict[str, float]:
    """With its own learner, a tuned LightGBM, and its own five folds: neither can be given."""
    import numpy as np
    from pydimple import Distribution, E, estimate

    np.random.seed(0)
    law = Distribution(data=frame.astype({"A": int}))
    treated, untreated = (
        E(law, E(law, "Y", indep_vars=covariates(frame), fixed_vars={f"A=={arm}"})) for arm in (1, 0)
    )
    result = estimate(treated - untreated)
    return {"estimate": float(result["est"]), "std_error": float(result["se"])}


def chirho(frame: pd.DataFrame) -> dict[str, float]:
    """The one-step estimate in a linear and a logistic model, fitted and corrected on all the rows."""
    import pyro
    import pyro.distributions as dist
    import torch
    from chirho.robust.handlers.estimators import MonteCarloInfluenceEstimator, one_step_corrected_estimator
    from sklearn.linear_model import LinearRegression, LogisticRegression

    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float64)
    names = covariates(frame)
    treatment = LogisticRegression(C=float("inf")).fit(frame[names], frame["A"])
    outcome = LinearRegression().fit(frame[[*names, "A"]], frame["Y"])
    noise = (frame["Y"] - outcome.predict(frame[[*names, "A"]])).std()

    class Model(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.treatment = torch.nn.Parameter(torch.tensor([*treatment.coef_[0], *treatment.intercept_]))
            self.outcome = torch.nn.Parameter(torch.tensor([*outcome.coef_, outcome.intercept_]))

        def mean(self, x: torch.Tensor, a: torch.Tensor | float) -> torch.Tensor:
            return x @ self.outcome[:-2] + a * self.outcome[-2] + self.outcome[-1]

        def forward(self) -> torch.Tensor:
            x = pyro.sample("X", dist.Normal(0.0, 1.0).expand([len(names)]).to_event(1))
            a = pyro.sample("A", dist.Bernoulli(logits=x @ self.treatment[:-1] + self.treatment[-1]))
            return pyro.sample("Y", dist.Normal(self.mean(x, a), noise))

    class Effect(torch.nn.Module):
        def __init__(self, model: Model) -> None:
            super().__init__()
            self.model, self.x = model, torch.randn(DRAWS, len(names))

        def forward(self) -> torch.Tensor:
            return (self.model.mean(self.x, 1.0) - self.model.mean(self.x, 0.0)).mean()

    points = {
        key: torch.tensor(frame[columns].to_numpy())
        for key, columns in {"X": names, "A": "A", "Y": "Y"}.items()
    }
    with torch.no_grad(), MonteCarloInfluenceEstimator(num_samples_outer=DRAWS, num_samples_inner=1):
        return {"estimate": float(one_step_corrected_estimator(Effect, points)(Model())())}
