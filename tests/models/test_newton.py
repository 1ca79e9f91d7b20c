import numpy as np
import pytest

from eifkit.models.newton import NoSolution, Proposal, damped_newton


def root(function, derivative, start, halvings=30):
    def propose(point, value):
        step = -value / derivative(point)
        if abs(step[0]) < 1e-10:
            return Proposal(step)
        return Proposal(step, lambda trial: there if abs(there := function(trial)) < abs(value) else None)

    return damped_newton(propose, np.array([start]), function(np.array([start])), halvings)[0]


def test_halving_finds_a_root_that_full_steps_run_from():
    arguments = lambda x: np.arctan(x - 1), lambda x: 1 / (1 + (x - 1) ** 2), 20.0
    assert root(*arguments) == pytest.approx(1, abs=1e-14)
    with pytest.raises(NoSolution):
        root(*arguments, halvings=1)


def test_steps_that_always_help_and_never_end_are_refused():
    with pytest.raises(NoSolution):
        root(np.exp, np.exp, 0.0)
