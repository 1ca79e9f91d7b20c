"""JOBS II: the effect of a job-search workshop on depression, through self-efficacy in the search."""

import pandas as pd

import eifkit as ek
from benchmarks.common import arguments

COVARIATES = ["depress1", "econ_hard", "sex", "age", "occp", "marital", "nonwhite", "educ", "income"]

if __name__ == "__main__":
    frame = pd.read_csv(arguments(__doc__, 0, "jobs2.csv").data)
    effects = ek.catalog.natural_effects("treat", "depress2", "job_seek", COVARIATES)
    for title, options in {"plug-in": {"variance": "sandwich"}, "one-step": {}}.items():
        result = ek.fit(effects, frame, ek.models.GLM(prior=None), title, **options)
        print(f"\n{title}\n{result.to_frame().to_string(float_format='{:.6f}'.format)}")
