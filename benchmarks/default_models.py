"""The error of the average effect with no options, on benchmarks whose covariates are real."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import show
from public_data import acic, ihdp

import eifkit as ek


def measure(instances):
    errors, covered, warned, start = [], [], [], time.process_time()
    for frame, covariates, truth in instances:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ek.EifkitWarning)
            result = ek.fit(ek.catalog.ate("a", "y", covariates), frame)
        low, high = result.conf_int()
        errors.append(result.estimate - truth)
        covered.append(low <= truth <= high)
        warned.append(any(issubclass(warning.category, ek.EifkitWarning) for warning in caught))
    return {
        "data sets": len(errors),
        "mean absolute error": np.mean(np.abs(errors)),
        "rmse": np.sqrt(np.mean(np.square(errors))),
        "coverage": np.mean(covered),
        "warned": np.mean(warned),
        "cpu seconds a fit": (time.process_time() - start) / len(errors),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ihdp", help="the path of ihdp_100.npz")
    parser.add_argument("acic", help="the path of causallib's folder acic_challenge_2016")
    paths = parser.parse_args()
    rows = {"IHDP": measure(ihdp(paths.ihdp)), "ACIC 2016": measure(acic(paths.acic))}
    show("The default fit", pd.DataFrame.from_dict(rows, orient="index"))
