"""Seeded convex problems with a planted solution: how one is written down changes neither verdict nor optimum."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import Bounds

from palm_nb import Problem, check_degeneracy, check_kkt, minimize


class Planted:
    """Rows 0 and 1 are equalities, and the rest concave inequalities. The KKT conditions hold at `solution`."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(3, 9))
        self.solution, self.x0 = rng.normal(size=n), rng.normal(size=n) * 2 * (rng.random(n) < 0.8)
        root = rng.normal(size=(n, n))
        self.hessian, self.normals = root @ root.T / n + 0.1 * np.eye(n), rng.normal(size=(5, n))
        self.bends = np.r_[0, 0, rng.random(3)] * 0.3
        active, held = np.r_[True, True, rng.random(3) < 0.5], rng.random(n) < 0.2
        self.slack = np.where(active, 0, rng.random(5) + 0.1)
        self.lower = self.solution - np.where(held, 0, np.where(rng.random(n) < 0.5, np.inf, 0.5 + rng.random(n)))
        self.upper = self.solution + np.where(rng.random(n) < 0.5, np.inf, 0.5 + rng.random(n))
        self.slope = (active * (0.2 + rng.random(5))) @ self.normals + held * (0.2 + rng.random(n))

    def f(self, x):
        d = x - self.solution
        return 1 + self.slope @ d + d @ self.hessian @ d / 2 + np.sum(np.hypot(1, d) - 1)

    def gradient(self, x):
        d = x - self.solution
        return self.slope + self.hessian @ d + d / np.hypot(1, d)

    def row(self, i, x):
        d = x - self.solution
        return self.slack[i] + self.normals[i] @ d - self.bends[i] * d @ d

    def row_gradient(self, i, x):
        return self.normals[i] - 2 * self.bends[i] * (x - self.solution)


@dataclass
class Disguise:
    """The user's variable j is `units[j]` times the planted variable `order[j]`."""

    planted: Planted
    units: np.ndarray
    order: np.ndarray
    objective: float = 1.0
    rows: tuple = tuple((i, 1.0) for i in range(5))

    def plain(self, z):
        return (z / self.units)[np.argsort(self.order)]

    def arguments(self, derivatives):
        planted, units, order = self.planted, self.units, self.order

        def pair(scale, value, gradient, *index):
            jac = lambda z: scale * gradient(*index, self.plain(z))[order] / units
            return dict(fun=lambda z: scale * value(*index, self.plain(z)), jac=jac if derivatives else None)

        rows = [
            dict(pair(scale, planted.row, planted.row_gradient, i), type="eq" if i < 2 else "ineq")
            for i, scale in self.rows
        ]
        box = Bounds(planted.lower[order] * units, planted.upper[order] * units)
        objective = pair(self.objective, planted.f, planted.gradient)
        return dict(objective, x0=planted.x0[order] * units, bounds=box, constraints=rows)


def disguised(seed, kinds):
    planted, rng = Planted(seed), np.random.default_rng([seed, 1])
    scales = lambda size=None: 10.0 ** rng.integers(-8, 9, size)
    changes = {
        "objective": dict(objective=scales()),
        "rows": dict(rows=tuple(zip(range(5), scales(5)))),
        "variables": dict(units=scales(planted.n)),
        "repeated": dict(rows=tuple((i, 1.0) for i in [*range(5), *rng.integers(5, size=3)])),
        "permuted": dict(order=rng.permutation(planted.n)),
    }
    disguise = Disguise(planted, np.ones(planted.n), np.arange(planted.n))
    for kind in kinds.split():
        disguise = replace(disguise, **changes[kind])
    return disguise


def as_problem(arguments):
    """The same functions for the checkers, which know nothing of the run."""

    def stacked(kind, sign):
        return lambda z: [sign * row["fun"](z) for row in arguments["constraints"] if row["type"] == kind]

    rows = stacked("ineq", -1), stacked("eq", 1)
    return Problem(arguments["fun"], arguments["x0"], *rows, bounds=arguments["bounds"], trace=False)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize(
    "kinds", ["", "objective", "rows", "variables", "repeated", "permuted", "objective rows variables permuted"]
)
def test_disguise_changes_nothing(seed, derivatives, kinds):
    disguise = disguised(seed, kinds)
    arguments = disguise.arguments(derivatives)
    result = minimize(**arguments)
    assert result.verdict == "kkt", result.message
    assert abs(result.fun / disguise.objective - 1) < 1e-5
    assert abs(disguise.plain(result.x) - disguise.planted.solution).max() < 1e-3
    problem = as_problem(arguments)
    assert check_kkt(problem, result.x).holds or check_degeneracy(problem, result.x).holds


def single(fun):
    return lambda x: np.float32(fun(x.astype(np.float32).astype(float)))


@pytest.mark.parametrize("seed", [0, 7, 14])
@pytest.mark.parametrize("blur, accuracy", [("single precision", 1e-4), ("three decimals", 3e-3), ("offset", 1e-5)])
def test_blurred_values_give_the_optimum_to_their_accuracy(seed, blur, accuracy):
    disguise = disguised(seed, "")
    arguments, f = disguise.arguments(derivatives=False), disguise.planted.f
    if blur == "single precision":
        for part in arguments, *arguments["constraints"]:
            part["fun"] = single(part["fun"])
    else:
        arguments["fun"] = (lambda x: 1e9 + f(x)) if blur == "offset" else lambda x: round(f(x), 3)
    result = minimize(**arguments)
    assert result.success and abs(f(result.x) - 1) < accuracy, result.message
