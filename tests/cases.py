"""The functionals of influence.json, written in the language."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import eifkit as ek
from eifkit import E, P, Variable

REFERENCE = json.loads((Path(__file__).parent / "influence.json").read_text())

X, C, C0, C1, L1, L2, M, M1, M2, Y = map(Variable, ["X", "C", "C0", "C1", "L1", "L2", "M", "M1", "M2", "Y"])
A, A1, A2, S, Z = (Variable(name, levels=(0, 1)) for name in ["A", "A1", "A2", "S", "Z"])


def table(name):
    frame = pd.DataFrame(REFERENCE[name]["rows"], columns=REFERENCE[name]["columns"])
    return frame.assign(mass=frame["count"] / frame["count"].sum())


def rows(name):
    frame = table(name)
    return frame.loc[frame.index.repeat(frame["count"])].reset_index(drop=True)


def effect(regression, treatment):
    return regression.at({treatment: 1}) - regression.at({treatment: 0})


def napkin():
    W = Variable("W")
    chance = P(A, given=[Z, W]).at({A: 1, Z: 0})
    return E(chance * E(Y, given=[A, Z, W]).at({A: 1, Z: 0})) / E(chance)


def negative_control(size):
    Z, W = Variable("Z", levels=range(size)), Variable("W", levels=range(size))
    levels = range(size)

    def bridge(a):
        proxies = [[P(W, given=[Z, A, X]).at({W: w, Z: z, A: a}) for z in levels] for w in levels]
        return np.array([E(Y, given=[Z, A, X]).at({Z: z, A: a}) for z in levels]) @ ek.inverse(proxies)

    return E((bridge(1) - bridge(0)) @ np.array([P(W, given=[X]).at({W: w}) for w in levels]))


def survivor(arm=1):
    survives = P(S, given=[A, X]).at({S: 1, A: 0})
    return E(survives * E(Y, given=[A, S, X]).at({A: arm, S: 1})) / E(survives)


def path_specific():
    inner = E(E(Y, given=[M, C1, A, C0]).at({A: 0}), given=[C1, A, C0]).at({A: 1})
    return E(E(inner, given=[A, C0]).at({A: 0}))


def zeta():
    mu = E(Y, given=[C, A, M1, M2]).at({A: 1})
    return E(E(E(mu, over=[M2], given=[A, C]).at({A: 0}), given=[A, C]).at({A: 1}))


def rho():
    mu = E(Y, given=[C, A, M1, M2])
    return E(E(mu, over=[M1], given=[A, C]).at({A: 1}))


mu = E(Y, given=[A, X])
mu_m = E(Y, given=[A, M, X])

CASES = {
    "ate": E(effect(mu, A)),
    "att": E(effect(mu, A), given=[A]).at({A: 1}),
    "late": E(effect(E(Y, given=[Z, X]), Z)) / E(effect(E(A, given=[Z, X]), Z)),
    "mediation": E(E(mu_m.at({A: 1}), given=[A, X]).at({A: 0})),
    "front_door": E(E(E(mu_m, over=[A], given=[X]), given=[A, X]).at({A: 1})),
    "napkin": napkin(),
    "path_specific": path_specific(),
    "mediator_zeta": zeta(),
    "mediator_rho": rho(),
    "negative_control_2": negative_control(2),
    "negative_control_3": negative_control(3),
    "survivor": survivor(),
    "two_periods": E(E(E(Y, given=[L1, A1, L2, A2]).at({A2: 0}), given=[L1, A1]).at({A1: 1})),
}
