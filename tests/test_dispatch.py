"""What `solve` does the same for every method."""

import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

from palm_nb import Ball, Problem, solve
from palm_nb.methods import METHODS
from palm_nb.plots import plot_convergence, plot_path


@pytest.fixture
def disc():
    return Problem(lambda x: -x.sum(), [0.0, 0.5], g=lambda x: x @ x - 2, bounds=[(-2, 2)] * 2)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_logs_plots_displays_and_restarts(disc, method, capsys):
    result = solve(disc, method, verbose=True)
    log = capsys.readouterr().out.splitlines()
    assert result.success and result.method == method and result.x == pytest.approx([1, 1], abs=1e-2)
    assert log[-1] == result.message and sum(line.split()[0].isdigit() for line in log) == len(result.history)
    assert plot_convergence(result, Figure().subplots(1, 2))[0].lines[0].get_ydata()[0] == result.history[0].fun
    assert len(plot_path(disc, result, ax=Figure().subplots()).lines[0].get_xdata()) == len(result.history) + 1
    assert f"{result.fun:.10g}" in pickle.loads(pickle.dumps(result))._repr_html_()
    again = solve(disc, method, warm_start=result)
    assert again.success and again.history[0].x == pytest.approx(result.x, abs=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_silent_and_obeys_the_limits(disc, method, capsys):
    assert solve(disc, method, time_limit=0).verdict == "stopped"
    assert solve(disc, method, max_iter=0).nit == 0
    assert capsys.readouterr() == ("", "")


def test_the_default_is_newton_except_on_a_domain(disc):
    ball = Problem(lambda x: -x.sum(), [0.0, 0.0], domain=Ball([0, 0], 1))
    assert (solve(disc).method, solve(ball).method) == ("newton", "projected")
    with pytest.raises(ValueError, match="needs Ω to be a box.*Ball"):
        solve(ball, "newton")


def test_a_matrix_free_problem_goes_to_the_projected_method(disc):
    disc.functions.matrix_free = True
    assert solve(disc).method == "projected"


def test_solving_twice_gives_one_answer():
    problem = Problem(lambda x: math.cosh(x[0] - 1) + x[1] ** 4, [3.0, 1.0], h=lambda x: x[0] * x[1] - 2)
    first, second = solve(problem), solve(problem)
    assert first.success and np.array_equal(first.x, second.x) and first.nfev == second.nfev


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (dict(method="SLSQP"), "unknown method 'SLSQP': choose from newton"),
        (dict(maxiter=5), "unknown option 'maxiter'.*Did you mean 'max_iter'"),
        (dict(c0=2), "belongs to method 'paper'"),
        (dict(time_limit=-1), "time_limit must be"),
        (dict(callback=3), "callback must be a function"),
        (dict(warm_start=dict(x=[1, 1], lam=[1, 2], mu=[])), r"warm_start.lam has shape \(2,\)"),
    ],
)
def test_bad_arguments_are_named(disc, arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(disc, **arguments)
