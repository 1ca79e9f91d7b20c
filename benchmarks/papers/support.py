"""Right heart catheterisation and days survived in SUPPORT, with four measurements cut into negative controls."""

import warnings

import pandas as pd

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit.models import NegativeControl

EXPOSURES, OUTCOMES = ["pafi1", "paco21"], ["ph1", "hema1"]


def report(title, estimands, frame, models=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ek.EifkitWarning)
        try:
            result = ek.fit(estimands, frame, models, **options)
        except ek.EifkitError as error:
            print(f"\n{title}\nRefused: {error}")
            return
    show(title, result.to_frame())
    print(result.conditioning.drop(columns="stratum").to_string(index=False, float_format="{:.3g}".format))
    for warning in caught:
        print(f"Warning: {warning.message}")


if __name__ == "__main__":
    frame = pd.read_csv(arguments(__doc__, 0, "rhc_proximal.csv").data)
    covariates = list(frame.columns.drop(["RHC", "Y", "survival", "t3d30", *EXPOSURES, *OUTCOMES]))
    frame = frame.assign(
        **{name: (frame[name] > frame[name].median()).astype(int) for name in EXPOSURES + OUTCOMES}
    )
    frame, Z = ek.controls.combine(frame, EXPOSURES, "Z")
    frame, W = ek.controls.combine(frame, OUTCOMES, "W")
    print(f"Within the arms only\n{ek.controls.rank(frame, 'RHC', control_exposure=Z, control_outcome=W)}")

    def analyse(title, exposure, outcome, rank=None, **options):
        roles = {"treatment": "RHC", "outcome": "Y", "covariates": covariates}
        roles |= {"control_exposure": exposure, "control_outcome": outcome}
        model = None if rank else NegativeControl(**roles)
        report(title, ek.catalog.negative_control(**roles, rank=rank), frame, model, **options)

    analyse("paco21 and ph1: multiply robust, sandwich", "paco21", "ph1", variance="sandwich")
    analyse("paco21 and ph1: multiply robust, cross-fitted", "paco21", "ph1", folds=5)
    analyse("pafi1 and hema1: multiply robust", "pafi1", "hema1", folds=1)
    analyse("All four, rank 4: multiply robust", Z, W, folds=1)
    analyse("All four, rank 2: pseudo-inverse with GLMs", Z, W, rank=2, folds=1)
