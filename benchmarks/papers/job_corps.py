"""Job Corps: hours of training and arrests (Xu et al.), and earnings of the always-employed (Cheng and Li)."""

from pathlib import Path

import numpy as np
import pandas as pd

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit.models import GLM

DOCS = Path(__file__).parents[2] / "docs"


def hours(frame: pd.DataFrame) -> None:
    covariates = [name for name in frame.columns if name not in ("y", "d", "m")]
    frame = frame.assign(arrested=frame.y > 0, log_hours=np.log(frame.d))
    doses, reference = np.log([100, 200, 400, 700, 1000, 1500, 2000]), np.log([60])
    surface = ek.catalog.mediation_surface("log_hours", "arrested", "m", doses, reference, covariates)
    effects = {(name, dose): effect for (name, dose, _), effect in surface.items() if name != "mean"}
    settings = {"as published": {"stabilise": "hajek", "clip": 0.01}, "plain": {}}
    for title, options in settings.items():
        result = ek.fit(effects, frame, kernel=ek.Kernel(residual="target"), folds=3, **options)
        show(
            f"Against 60 hours, {title}",
            result.to_frame().rename(index=lambda dose: round(np.exp(dose)), level=1),
        )
        print(*result.notes, sep="\n")
        if options:
            result.plot().savefig(DOCS / "job-corps-hours.png", dpi=80)


def earnings(frame: pd.DataFrame) -> None:
    covariates = list(frame.loc[:, "female":"alcoholmis"].columns)
    levels = np.linspace(0.05, 0.95, 19)
    parts = ek.catalog.survivor_effect("assignment", "earny4", "employed", covariates, q=levels)
    effects = {q: effect for (name, q), effect in parts.items() if name == "effect"}
    result = ek.fit(effects, frame.assign(employed=frame.earny4 > 0), {"earny4": GLM(family="lognormal")})
    show("Survivor quantile effects on weekly earnings", result.to_frame())
    result.plot().savefig(DOCS / "job-corps-earnings.png", dpi=80)


if __name__ == "__main__":
    folder = Path(
        arguments(__doc__, 0, "the folder with jobcorps_mediation.csv and jobcorps_causalweight.csv").data
    )
    hours(pd.read_csv(folder / "jobcorps_mediation.csv"))
    earnings(pd.read_csv(folder / "jobcorps_causalweight.csv"))
