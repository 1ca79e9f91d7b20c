"""Influence functions from papers, as printed and as corrected, each with its estimand."""

import eifkit as ek
from eifkit import E, P, Variable

X, C, C0, C1, M, M1, M2, Y = map(Variable, ["X", "C", "C0", "C1", "M", "M1", "M2", "Y"])
A, Z, W = (Variable(name, levels=(0, 1)) for name in "AZW")


def shi(corrected):
    """Shi et al., Theorem 1: the bias term of the double negative control."""
    mean_y, mean_w = E(Y, given=[A, Z, X]), E(W, given=[A, Z, X])
    delta = mean_w.at({A: 1}) - mean_w.at({A: 0})
    xi = mean_w.at({Z: 1}) - mean_w.at({Z: 0})
    R = (mean_y.at({Z: 1}) - mean_y.at({Z: 0})) / xi
    flip, f = {A: 1 - A}, P(A, given=[X])
    bias = E(R.at(flip) * delta)
    residual = Y - mean_y - R * (W - mean_w) if corrected else Y - mean_y
    first = E(R.at(flip), given=[Z, X]) * (2 * A - 1) / P(A, given=[Z, X]) * (W - mean_w)
    second = (
        (2 * Z - 1) / P(Z, given=[A, X]) * residual * E(delta, given=[A, X]).at(flip) / xi * f.at(flip) / f
    )
    return bias, first + second + R.at(flip) * delta - bias


def _arm(level, baseline=C):
    return ek.indicator(A, level) / P(A, given=[baseline]).at({A: level})


def wei_zeta(corrected, a=1):
    """Wei et al., Theorem 4.3, with M1 for M_j and M2 for the other mediators."""
    mu = E(Y, given=[C, A, M1, M2]).at({A: 1})
    tau_j = E(mu, over=[M1], given=[A, C]).at({A: a})
    tau_rest = E(mu, over=[M2], given=[A, C]).at({A: 0})
    zeta = E(tau_rest, given=[A, C]).at({A: a})
    own, rest = P(M1, given=[A, C]), P(M2, given=[A, C])
    if corrected:
        weight = own.at({A: a}) * rest.at({A: 0}) / P([M1, M2], given=[A, C]).at({A: 1})
    else:
        weight = rest.at({A: a}) / P(M2, given=[M1, A, C]).at({A: 1})
    score = _arm(1) * weight * (Y - mu) + _arm(0) * (tau_j - zeta) + _arm(a) * (tau_rest - zeta)
    return E(zeta), score + zeta - E(zeta)


def wei_rho(corrected, a=1):
    """Wei et al., Theorem 4.3, with M2 for M_j and M1 for its parent."""
    mu = E(Y, given=[C, A, M1, M2]).at({A: a})
    rho = E(mu, over=[M1], given=[A, C]).at({A: a})
    tau, centre = E(mu, over=[M2], given=[C]), E(rho, given=[C])
    ratio = P(M2, given=[C]) / P(M2, given=[M1, A, C])
    weight = (ratio if corrected else P(M1, given=[A, C])).at({A: a})
    return E(rho), _arm(a) * weight * (Y - mu) + _arm(a) * (tau - centre) + rho - E(rho)


def miles(a=1, reference=0):
    """Miles et al., Theorem 1."""
    B = E(Y, given=[M, C1, A, C0]).at({A: reference})
    B1 = E(B, given=[C1, A, C0]).at({A: a})
    B2 = E(B1, given=[A, C0]).at({A: reference})
    m_ratio, c_ratio = (f.at({A: a}) / f.at({A: reference}) for f in (P(M, [C1, A, C0]), P(C1, [A, C0])))
    score = (
        _arm(reference, C0) * m_ratio * (Y - B)
        + _arm(a, C0) / c_ratio * (B - B1)
        + _arm(reference, C0) * (B1 - B2)
    )
    return E(B2), score + B2 - E(B2)
