"""The Newton solver on the kinds of problem that trip local solvers."""

import numpy as np
import pytest

from palm_nb import Problem, check_degeneracy, check_kkt, solve

POSITIVE = [(0, None)]


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


SOLVABLE = {
    "Hock-Schittkowski 71": (
        17.0140173,
        dict(f=lambda x: x[0] * x[3] * x[:3].sum() + x[2], x0=[1, 5, 5, 1], bounds=[(1, 5)])
        | dict(g=lambda x: 25 - x.prod(), h=lambda x: x @ x - 40),
    ),
    "start at a pole on the bound": (
        -np.log(5),
        dict(f=lambda x: x @ np.log(x), x0=np.zeros(5), h=lambda x: x.sum() - 1, bounds=POSITIVE),
    ),
    "no slope at the start": (
        5**0.5 - 1,
        dict(f=lambda x: np.linalg.norm(x - [1, 2]), x0=[0, 0], g=lambda x: np.linalg.norm(x) - 1),
    ),
    "box without an inside": (2, dict(f=lambda x: np.sum((x - 1) ** 2), x0=[1, 1], h=np.sum, bounds=POSITIVE)),
    "complementarity": (1, dict(f=lambda x: np.sum((x - 1) ** 2), x0=[1, 1], h=np.prod, bounds=POSITIVE)),
    "every variable fixed": (100, dict(f=rosenbrock, x0=[0, 0], g=lambda x: x[0] - 3, bounds=[(1, 1), (2, 2)])),
    "constant and empty rows": (0, dict(f=rosenbrock, x0=[1, 2], g=lambda x: -1, h=lambda x: [])),
    "start where a row is 1e28": (1, dict(f=lambda x: x[1], x0=[8, 0], g=lambda x: np.exp(x[0] ** 2) - x[1])),
    "distant wall": (-1e12, dict(f=lambda x: -x[0], x0=[0], g=lambda x: x - 1e12)),
    "huge but finite fall": (-np.exp(100), dict(f=lambda x: -np.exp(x[0]), x0=[0], bounds=[(0, 100)])),
    "minimax": (0.5, dict(f=lambda x: np.max(abs(x[0] + x[1] * np.arange(3) - [0, 1, 0])), x0=[3, 3])),
    "one long row": (-(20_000**0.5), dict(f=np.sum, x0=np.zeros(20_000), g=lambda x: x @ x - 1)),
    "full Hessian": (1 / 701, dict(f=lambda x: (x.sum() - 1) ** 2 + x @ x, x0=np.zeros(700))),
    "full Hessian, too large": (1 / 30_001, dict(f=lambda x: (x.sum() - 1) ** 2 + x @ x, x0=np.zeros(30_000))),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_reaches_the_optimum(name):
    optimum, arguments = SOLVABLE[name]
    problem = Problem(**arguments)
    result = solve(problem)
    assert result.success and result.violation <= 1e-6 and "exact" in result.derivatives
    assert result.fun == pytest.approx(optimum, rel=1e-6, abs=1e-8)
    assert check_kkt(problem, result.x).holds or check_degeneracy(problem, result.x).holds


@pytest.mark.parametrize(
    "verdict, arguments",
    [
        ("unbounded", dict(f=lambda x: -x[0], x0=[0, 0], h=lambda x: x[0] - 3 * x[1] - 1)),
        ("unbounded", dict(f=lambda x: -x[0], x0=[0, 0], g=lambda x: x[0] ** 2 - x[1])),
        ("unbounded", dict(f=lambda x: -np.exp(x[0]), x0=[0])),
        ("infeasible", dict(f=lambda x: -x.sum(), x0=[0, 0], g=lambda x: [x[0] - x[1], 1 - x[0] + x[1]])),
        ("infeasible", dict(f=lambda x: 0, x0=[0, 0], h=lambda x: x[0] + x[1] * np.arange(9) - np.arange(9) ** 2)),
        ("infeasible", dict(f=rosenbrock, x0=[0, 0], h=lambda x: x[0] - 3, bounds=[(1, 1), (2, 2)])),
        ("degenerate", dict(f=lambda x: -x[0], x0=[0, 0], g=lambda x: x[1] - (1 - x[0]) ** 3, bounds=POSITIVE)),
    ],
)
def test_verdict(verdict, arguments):
    assert solve(Problem(**arguments)).verdict == verdict


def test_dense_lasso_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(300, 120)), rng.normal(size=300)
    result = solve(Problem(lambda x: np.sum((matrix @ x - data) ** 2) + 20 * abs(x).sum(), np.zeros(120)))
    gradient, nonzero = 2 * matrix.T @ (matrix @ result.x - data), abs(result.x) > 1e-6
    assert result.success and 0 < nonzero.sum() < 120 and abs(gradient).max() <= 20 + 1e-4
    assert np.allclose(gradient[nonzero], -20 * np.sign(result.x[nonzero]), atol=1e-3)


def test_a_second_solve_repeats_the_first():
    problem = Problem(rosenbrock, np.zeros(300), g=lambda x: x[::2] ** 2 + x[1::2] ** 2 - 1)
    first, second = solve(problem), solve(problem)
    assert first.success and first.nit == second.nit and np.array_equal(first.x, second.x)


def test_a_trace_that_is_wrong_far_from_the_start_is_no_success():
    result = solve(Problem(lambda x: (x[0] - 1) ** 2 + (isinstance(x, np.ndarray) and x[0] > 0.5) * x[0], [0]))
    assert not result.success and "trace" in result.message


def test_ctrl_c_returns_the_best_point():
    def interrupt(state):
        if state.nit == 5:
            raise KeyboardInterrupt

    result = solve(Problem(rosenbrock, [-1.2, 1]), callback=interrupt)
    assert result.verdict == "stopped" and result.fun == min(entry.fun for entry in result.history) < 24


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, RuntimeError])
def test_the_users_exception_arrives_unchanged(kind):
    error = kind("mine")

    def f(x):
        if x[0] > 0.5:
            raise error
        return (x[0] - 1) ** 2

    with pytest.raises(kind) as caught:
        solve(Problem(f, [0.0]))
    assert caught.value is error


def test_rows_whose_small_violations_add_up():
    """A convex fit of noisy points on a parabola: second differences hide a large error in tiny residuals."""
    t = np.linspace(0, 1, 2000)
    data = t**2 + 0.1 * np.sin(np.arange(t.size))
    result = solve(Problem(lambda x: np.sum((x - data) ** 2), 0 * t, g=lambda x: -np.diff(x, 2)))
    assert result.success and np.diff(result.x, 2).min() > -1e-9 and abs(result.x - t**2)[50:-50].max() < 0.01
