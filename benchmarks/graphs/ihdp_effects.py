"""The error of each row's predicted effect on IHDP, beside that of EconML's causal forest.

The file holds each replication's average effect, and not each row's. Hill's surface is E[Y(0)] = exp(x b + c) and
E[Y(1)] = x b + d, with b in tenths, c in twentieths, and d such that the effect on the treated is 4. So b and c are
searched for near their least-squares values, and taken only if they give the stored average to nine digits.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import eifkit as ek

#: The candidates that are kept while the coefficients are rounded one after another.
BEAM = 3000


def true_effects(x, a, y, average):
    """Each row's effect, or None if no candidate gives the stored average."""
    size = x.shape[1]

    def residuals(p):
        return np.where(a, x @ p[:size] + p[-1], np.exp(x @ p[:size] + p[size])) - y

    fit = least_squares(residuals, np.r_[np.zeros(size), np.log(abs(y[~a].mean())), y[a].mean()])
    lower = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
    chosen, shocks = np.zeros((1, 0)), np.zeros((1, 0))
    for index in range(size + 1):
        centres = fit.x[index] + shocks @ lower[index, :index]
        if index < size:
            options = np.tile(np.arange(5) / 10, (len(centres), 1))
        else:
            options = (np.round(centres * 20)[:, None] + np.arange(-2, 3)) / 20
        chosen = np.column_stack([np.repeat(chosen, 5, axis=0), options.ravel()])
        shocks = np.column_stack(
            [np.repeat(shocks, 5, axis=0), (options - centres[:, None]).ravel() / lower[index, index]]
        )
        best = np.argsort((shocks**2).sum(axis=1))[:BEAM]
        chosen, shocks = chosen[best], shocks[best]
    linear = chosen[:, :size] @ x.T
    effects = linear - np.exp(linear + chosen[:, size:])
    effects += 4 - effects[:, a].mean(axis=1, keepdims=True)
    matches = np.flatnonzero(np.abs(effects.mean(axis=1) - average) < 1e-9 * abs(average))
    return effects[matches[0]] if len(matches) else None


def ours(train, test, covariates, seed):
    result = ek.fit(ek.catalog.ate("a", "y", covariates), train, "auto", seed=seed)
    return ek.row_effects(result).predict(test).to_numpy()


def causal_forest(train, test, covariates, seed):
    from econml.dml import CausalForestDML

    forest = CausalForestDML(discrete_treatment=True, n_estimators=400, n_jobs=1, random_state=seed)
    forest.fit(train["y"], train["a"], X=train[covariates])
    return forest.effect(test[covariates])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of the arrays x, a, y and ate")
    parser.add_argument("--runs", type=int, default=50)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    with np.load(options.data) as arrays:
        x, replications = arrays["x"], list(zip(arrays["a"] == 1, arrays["y"], arrays["ate"], strict=True))
    covariates = [f"x{index + 1}" for index in range(x.shape[1])]
    for run, (a, y, average) in enumerate(replications[: options.runs]):
        if (truth := true_effects(x, a, y, average)) is None:
            print(f"Replication {run} is left out, since its surface was not found.")
            continue
        frame = pd.DataFrame(x, columns=covariates).assign(a=a.astype(int), y=y)
        is_new, row = np.random.default_rng(run).permutation(len(frame)) < len(frame) // 10, {}
        for method in (ours, causal_forest):
            start = time.process_time()
            errors = method(frame[~is_new], frame, covariates, run) - truth
            for name, own in (("new", errors[is_new]), ("fitted", errors[~is_new])):
                row[f"{method.__name__}, {name} rows"] = np.sqrt(np.mean(own**2))
            row[f"{method.__name__}, CPU s"] = time.process_time() - start
        rows.append(row)
        print(run, np.round(list(row.values()), 2), flush=True)
    table = pd.DataFrame(rows)
    print(
        f"Root mean squared errors on {len(table)} replications\n{table.agg(['mean', 'sem', 'median']).T.round(2)}"
    )
    print(
        f"Ours is smaller on new rows in {(table['ours, new rows'] < table['causal_forest, new rows']).sum()}."
    )
