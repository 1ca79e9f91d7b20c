"""The released numbers that a correction has moved, each with its reason.

A pattern matches "page:block:source n:number", with * for any text, and a failing test prints the names
that need one. The blocks are numbered in stored/manual.md. For example:

    Moved("data.md:[23]:*", "Why the released value was wrong."),
    Moved("doses.md:1:fit 1:std_error*", "Why the released value was wrong."),

A listed example still runs, gives every number that it gave, and keeps its estimates and interval ends
`within` so many released standard errors. A pattern under which nothing has moved fails.
"""

from math import inf
from typing import NamedTuple


class Moved(NamedTuple):
    pattern: str
    reason: str
    within: float = 1.0


ROUNDING = (
    "The released ends, near 1e12, were rounding error: a pivot divided by a standard error of nearly 0."
)
OWN_SCALE = "The prior of a dummy was on its standardised slope, which left a rare one almost none."

OWN_DOSE = (
    "A residual is taken at the row's own dose. At the dose asked for, it biased even a right regression."
)

MOVED: list[Moved] = [
    Moved("README.md:[12]:*", OWN_SCALE),
    Moved("bayesian-models.md:[12]:*", OWN_SCALE),
    Moved("command-line.md:[23]:*", OWN_SCALE),
    Moved("data.md:[234]:*", OWN_SCALE),
    Moved("diagnostics.md:[123]:*", OWN_SCALE),
    Moved("estimation.md:[1456]:*", OWN_SCALE),
    Moved("many-mediators.md:[145]:*", OWN_SCALE),
    Moved("mediation.md:[1234]:*", OWN_SCALE),
    Moved("models.md:[25]:*", OWN_SCALE),
    Moved("negative-controls.md:[12]:*", OWN_SCALE),
    Moved("posterior.md:3:*", OWN_SCALE),
    Moved("quantiles.md:[12]:*", OWN_SCALE),
    Moved("scale.md:[123]:*", OWN_SCALE),
    Moved(
        "derive.md:5:command [23]:text", "The same formulas print shorter, and a long remainder comes last."
    ),
    Moved("diagnostics.md:4:*", OWN_DOSE, within=3),
    Moved("doses.md:[12]:*", OWN_DOSE, within=2),
    Moved("many-mediators.md:5:fit 1:[lu]*er / ('mood', 'indirect')", ROUNDING, within=inf),
    Moved("many-mediators.md:5:print 2:*", ROUNDING, within=inf),
    Moved(
        "remainders.md:6:print 1:*",
        "A counterexample's random estimates are now seeded by place, so that a search can move the values.",
    ),
]

#: The arguments whose default is now None, each with what that stands for.
NEW_DEFAULTS = {
    ("p_values", "null"): "0 as before, except that a ratio is tested against 1.",
    ("sensitivity", "null"): "0 as before. A ratio, which was refused, has 1.",
    ("fit", "form"): '"density" as before, with every model that was released.',
    ("plan", "form"): "The same as in fit.",
    ("option", "estimate --form"): "The same as in fit.",
}
