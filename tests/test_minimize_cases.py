"""The kinds of problem on which SciPy scripts fail, each with a known answer, solved with default settings."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from palm_nb import minimize


def ge(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def solves(best, fun, x0, rtol=1e-5, clean=None, **arguments):
    """Assert success at the value `best` of `clean`, which is `fun` without its noise, offset or side effects."""
    with np.errstate(all="ignore"):
        result = minimize(fun, x0, **arguments)
    value = (clean or fun)(result.x.copy(), *arguments.get("args", ()))
    assert result.success and result.violation <= 1e-6, result.message
    assert abs(value - best) <= rtol * (abs(best) or 1), (value, result.x)
    return result


def bowl(x):
    """Convex, and not quadratic. On x0 + x1 <= 1 or on the disc of radius √½ its minimum is at (½, ½)."""
    return np.cosh(x[0] - 1) + np.cosh(x[1] - 1)


BOWL = 2 * math.cosh(0.5)
HALF_PLANE, DISC = ge(lambda x: 1 - x[0] - x[1]), ge(lambda x: 0.5 - x @ x)
SCALES = [1e-8, 1e-4, 1e4, 1e8]
STARTS = [(0.0, 0.0), (2.0, -1.0)]


@pytest.mark.parametrize("scale", [1e-12, *SCALES, 1e12])
@pytest.mark.parametrize("x0", STARTS)
def test_scaled_objective(scale, x0):
    solves(scale * BOWL, lambda x: scale * bowl(x), x0, constraints=DISC)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("kind", [ge, eq])
def test_scaled_constraint(scale, kind):
    solves(BOWL, bowl, [2, 0], constraints=kind(lambda x: scale * (0.5 - x @ x)))


@pytest.mark.parametrize("unit", [(1e-8, 1e-8), (1e8, 1e8), (1e-8, 1e8), (1, 1e-6), (1e3, 1e-3)])
@pytest.mark.parametrize("x0", STARTS)
@pytest.mark.parametrize("boxed", [False, True])
def test_scaled_variables(unit, x0, boxed):
    unit = np.array(unit)
    disc, box = ge(lambda x: DISC["fun"](x / unit)), Bounds(-3 * unit, 3 * unit)
    solves(BOWL, lambda x: bowl(x / unit), unit * x0, constraints=disc, bounds=box if boxed else None)


@pytest.mark.parametrize("offset", [1e4, -1e8, 1e10])
@pytest.mark.parametrize("constraints, best", [((), 2), (DISC, BOWL)])
def test_objective_with_a_large_constant(offset, constraints, best):
    solves(best, lambda x: offset + bowl(x), [2, -1], clean=bowl, constraints=constraints)


@pytest.mark.parametrize("origin", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("constrained", [False, True])
def test_variables_far_from_zero(origin, constrained):
    constraints = [ge(lambda x: DISC["fun"](x - origin))] * constrained
    solves(BOWL if constrained else 2, lambda x: bowl(x - origin), [origin + 2, origin], constraints=constraints)


def test_constraint_with_a_large_constant():
    solves(BOWL, bowl, [0, 0], constraints=NonlinearConstraint(lambda x: 1e8 + x @ x, -np.inf, 1e8 + 0.5))


@pytest.mark.parametrize("x0", [(1e8, -1e8), (1e-12, 1e-12), (1e6, 1e-9)])
def test_start_that_misleads_about_the_scale(x0):
    solves(2, lambda x: np.sum((x - [3, 2]) ** 2), x0, constraints=ge(lambda x: 3 - x.sum()))


def test_huge_bounds_stand_for_none():
    solves(BOWL, bowl, [0, 0], constraints=DISC, bounds=[(-1e20, 1e20), (-1e9, 1e300)])


def test_tiny_variance():
    deviations = np.array([1e-4, 2e-4, 3e-4, 5e-4])
    budget, box = eq(lambda w: w.sum() - 1), [(0, 1)] * 4
    best = 1 / np.sum(deviations**-2.0)
    solves(best, lambda w: np.sum((deviations * w) ** 2), [0.25] * 4, constraints=budget, bounds=box)


def test_budget_of_millions():
    """Cobb-Douglas utility: spend in proportion to the exponents."""
    shares, budget = np.array([0.2, 0.3, 0.5]), 5e7
    utility = lambda x: -np.prod(x**shares)
    spend = ge(lambda x: budget - x.sum())
    solves(utility(shares * budget), utility, [1, 1, 1], constraints=spend, bounds=[(0, None)] * 3)


def test_steep_line():
    result = solves(-3e9, lambda x: 1e9 * x[0], [1], jac=lambda x: [1e9], bounds=[(-3, 2)])
    assert result.x[0] == -3


def test_fit_with_parameters_of_unlike_size():
    t = np.linspace(0, 2e-6, 30)
    misfit = lambda p: np.sum((p[0] * np.exp(-t / p[1]) - 4e5 * np.exp(-t / 5e-7)) ** 2)
    result = minimize(misfit, [1e5, 1e-6], bounds=[(0, None), (1e-9, None)])
    assert result.success and np.allclose(result.x, [4e5, 5e-7], rtol=1e-5, atol=0)


def noisy(fun, size, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + size * rng.normal()


BLURRED = {
    "float32 result": lambda x: np.float32(bowl(x)),
    "float32 throughout": lambda x: bowl(x.astype(np.float32)),
    "float32 input": lambda x: bowl(x.astype(np.float32).astype(float)),
    "six decimals": lambda x: round(bowl(x), 6),
    "four decimals": lambda x: round(bowl(x), 4),
    "ripple": lambda x: bowl(x) + 1e-7 * math.sin(1e9 * x[0] + 3e9 * x[1]),
}


@pytest.mark.parametrize("name", BLURRED)
@pytest.mark.parametrize("constraints, best", [((), 2), (DISC, BOWL)])
@pytest.mark.parametrize("x0", STARTS)
def test_blurred_objective(name, constraints, best, x0):
    solves(best, BLURRED[name], x0, rtol=1e-4, clean=bowl, constraints=constraints)


@pytest.mark.parametrize("size", [1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("jac", [None, lambda x: np.sinh(x - 1)])
@pytest.mark.parametrize("constraints, best", [((), 2), (DISC, BOWL)])
def test_random_noise(size, jac, constraints, best):
    solves(best, noisy(bowl, size), [2, -1], rtol=1e-4, clean=bowl, jac=jac, constraints=constraints)


@pytest.mark.parametrize("kind", [ge, eq])
def test_single_precision_constraint(kind):
    solves(BOWL, bowl, [2, 0], rtol=1e-4, constraints=kind(lambda x: DISC["fun"](x.astype(np.float32))))


def test_single_precision_value_and_gradient():
    both = lambda x: (bowl(x.astype(np.float32)), np.sinh(x.astype(np.float32) - 1))
    solves(BOWL, both, np.float32([2, -1]), clean=bowl, jac=True, constraints=DISC)


def test_single_precision_valley():
    solves(0, lambda x: rosen(x.astype(np.float32)), [-1.2, 1], rtol=1e-4, clean=rosen, bounds=[(-2, 2)] * 2)


def only_inside(fun, box):
    def guarded(x):
        assert ((box.lb <= x) & (x <= box.ub)).all(), x
        return fun(x)

    return guarded


@pytest.mark.parametrize("x0", [(0, 0), (1, 1), (-5, 7), (0.5, 0.5)])
def test_no_call_outside_the_bounds(x0):
    box = Bounds([0, 0], [1, 1])
    root = ge(only_inside(lambda x: 2 - math.sqrt(x[0]) - math.sqrt(1 - x[1]), box))
    solves(-1, only_inside(lambda x: x[0] ** 1.5 - x[1], box), x0, bounds=box, constraints=root)


@pytest.mark.parametrize("width", [0, 1e-15, 1e-9])
def test_fixed_or_nearly_fixed_variable(width):
    box = Bounds([0.25, -5], [0.25 + width, 5])
    solves(bowl([0.25, 0.75]), only_inside(bowl, box), [0, 0], bounds=box, constraints=HALF_PLANE)


def test_every_variable_fixed():
    solves(BOWL, bowl, [0, 0], bounds=[(0.5, 0.5)] * 2, constraints=HALF_PLANE)
    assert minimize(bowl, [0, 0], bounds=[(1, 1)] * 2, constraints=HALF_PLANE).verdict == "infeasible"


def test_infinite_slope_at_the_solution():
    solves(0, lambda x: math.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], rtol=1e-4, bounds=[(0, 2), (None, None)])


@pytest.mark.parametrize("x0", [(1, 0, 0), (0.2, 0.3, 0.5)])
def test_entropy_with_a_tiny_share(x0):
    energies = np.array([0, 3, 18])
    free_energy = lambda p: p @ (energies + np.log(p))
    best = -math.log(np.exp(-energies).sum())
    solves(best, free_energy, x0, constraints=eq(lambda p: p.sum() - 1), bounds=[(0, 1)] * 3)


@pytest.mark.parametrize("outside", [math.nan, math.inf, 1e10])
@pytest.mark.parametrize("x0", [(30, 1e-3), (1e-7, 5)])
def test_objective_undefined_in_places(outside, x0):
    barrier = lambda x: np.sum(20 * x - np.log(x)) if x.min() > 0 else outside
    solves(2 + 2 * math.log(20), barrier, x0, constraints=ge(lambda x: 50 - x.sum()))


def test_constraint_undefined_in_places():
    solves(2 * math.exp(-3), np.sum, [5, 9], constraints=ge(lambda x: 6 + np.log(x).sum()))


def test_objective_undefined_beyond_its_constraint():
    solves(-1, lambda x: -x[0] + np.sqrt(1 - x @ x) ** 3, [0.7, 0.1], rtol=1e-4, constraints=ge(lambda x: 1 - x @ x))


def test_overflow_at_a_trial_point():
    solves(2, lambda x: np.exp(50 * x[0]) + np.exp(-50 * x[0]) + x[1] ** 2, [1, 1])


@pytest.mark.parametrize(
    "constraints",
    [
        [eq(HALF_PLANE["fun"])] * 3,
        [eq(HALF_PLANE["fun"]), eq(lambda x: x[0] - x[1]), eq(lambda x: x[0] - 0.5), eq(DISC["fun"])],
        [HALF_PLANE, ge(lambda x: x[0] + x[1] - 1)],
        [HALF_PLANE, DISC, eq(lambda x: 0.0), ge(lambda x: 0.0), ge(lambda x: np.zeros(0))],
    ],
    ids=["repeated", "surplus", "opposed", "constant"],
)
def test_dependent_constraints(constraints):
    solves(BOWL, bowl, [2, -1], constraints=constraints)


def test_transport_with_a_redundant_balance():
    cost, supply, demand = np.array([[1, 2, 3], [4, 1, 2]]), [30, 70], [20, 50, 30]
    balances = [eq(lambda x: x.reshape(2, 3).sum(1) - supply), eq(lambda x: x.reshape(2, 3).sum(0) - demand)]
    solves(140, lambda x: cost.ravel() @ x, np.zeros(6), constraints=balances, bounds=[(0, None)] * 6)


def test_constraint_with_no_slope_at_the_start():
    solves(-math.sqrt(2), np.sum, [0, 0], constraints=eq(lambda x: x @ x - 1))
    solves(1, lambda x: x @ (x * [1, 2]), [0, 0], constraints=ge(lambda x: x @ x - 1))
    solves(3, lambda x: x @ x, [0, 0, 0], constraints=eq(lambda x: np.prod(x) - 1))


@pytest.mark.parametrize(
    "best, fun, x0, arguments",
    [
        (-1, lambda x: math.cos(x[0]), [0], {}),
        (-2, lambda x: -x @ x, [0, 0], dict(bounds=[(-1, 1)] * 2)),
        (-1, lambda x: -x @ x, [0], dict(bounds=[(0, 1)])),
        (-0.25, lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1, 0], {}),
        (-0.5, np.prod, [0, 0], dict(constraints=ge(lambda x: 1 - x @ x))),
        (-1, lambda x: x[0], [1, 0], dict(constraints=eq(lambda x: x @ x - 1))),
        (-1, lambda x: -np.prod(x), [0, 0, 0], dict(bounds=[(0, None)] * 3, constraints=ge(lambda x: 3 - x.sum()))),
        (-1, lambda x: -x @ x, np.full(4, 0.25), dict(bounds=[(0, 1)] * 4, constraints=eq(lambda x: x.sum() - 1))),
        (-1, lambda x: x[0] ** 3, [0], dict(bounds=[(-1, 1)])),
        (-1, lambda x: -(x[0] ** 4), [0], dict(bounds=[(-1, 1)])),
        (-0.25, lambda x: x[1:] @ x[1:] - x[0] ** 2 + x[0] ** 4, np.arange(60) / 60, {}),
    ],
)
def test_start_at_a_maximum_or_saddle(best, fun, x0, arguments):
    solves(best, fun, x0, **arguments)


@pytest.mark.parametrize("jac", [None, "trace"])
@pytest.mark.parametrize("kind, best", [(eq, -1), (ge, -3)])
def test_start_at_the_top_of_a_circle(jac, kind, best):
    solves(best, lambda x: x[0], [1, 0], jac=jac, constraints=kind(lambda x: x @ x - 1), bounds=[(-3, 3)] * 2)


@pytest.mark.parametrize(
    "best, fun, x0, arguments",
    [
        (0, lambda x: 1 - np.exp(-((x[0] - 7) ** 2)), [0], dict(bounds=[(-1, 10)])),
        (0, lambda x: (1 / (1 + np.exp(-x[0])) - 0.3) ** 2, [25], {}),
        (BOWL, lambda x: np.float32(bowl(x / 1e6)), [0, 0], dict(constraints=ge(lambda x: 1e6 - x.sum()))),
        (BOWL, lambda x: np.float32(bowl(x / 1e8)), [0, 0], dict(constraints=ge(lambda x: 1e8 - x.sum()))),
    ],
)
def test_start_where_the_objective_looks_flat(best, fun, x0, arguments):
    solves(best, fun, x0, rtol=1e-4, **arguments)


def test_a_pole_is_no_minimum():
    assert not minimize(np.log, [2], bounds=[(0, None)], options=dict(maxiter=60)).success


def test_constraint_too_coarse_for_the_tolerance():
    coarse = eq(lambda x: float(np.float32(x.sum())) - 498.3)
    distance = lambda x: np.sum((x - [300, 200]) ** 2)
    assert "noise" in minimize(distance, [1, 1], constraints=coarse).message
    assert minimize(distance, [1, 1], constraints=coarse, tol=1e-4).success


def test_start_at_the_solution():
    solves(BOWL, bowl, [0.5, 0.5], constraints=DISC)
    solves(2, bowl, [1, 1])


def test_constant_objective():
    solves(7, lambda x: 7, [3, 3], constraints=[DISC, eq(lambda x: x[0] - 0.1)])


def test_variable_that_nothing_depends_on():
    solves(BOWL, bowl, [0, 0, 5], constraints=HALF_PLANE, bounds=[(None, None), (None, None), (0, None)])


def test_cusp_has_no_multipliers():
    cusp = ge(lambda x: [x[0] ** 3 - x[1], x[1]])
    result = solves(1, lambda x: 1 + x[0], [1, 0.5], rtol=2e-2, constraints=cusp)
    assert result.verdict == "degenerate" and "constraints[0]" in result.message


def test_squared_equality():
    solves(BOWL, bowl, [2, -1], rtol=2e-3, constraints=eq(lambda x: HALF_PLANE["fun"](x) ** 2))


@pytest.mark.parametrize(
    "best, fun, x0, arguments",
    [
        (1, lambda x: abs(x).sum(), [2, 3], dict(constraints=eq(lambda x: x[0] + 2 * x[1] - 2))),
        (0.5, lambda x: x.max(), [2, 0], dict(constraints=eq(lambda x: x.sum() - 1))),
        (1, lambda x: np.sum((x - [2, 0.5]) ** 2) - 0.25, [0, 0], dict(constraints=ge(lambda x: 1 - abs(x).sum()))),
    ],
)
def test_kink_at_the_solution(best, fun, x0, arguments):
    """Tracing solves it. Differences may not, and then claim nothing."""
    solves(best, fun, x0, jac="trace", **arguments)
    result = minimize(fun, x0, options=dict(maxiter=100), **arguments)
    assert abs(result.fun - best) < 1e-4 or not result.success


def test_kink_is_named():
    result = minimize(lambda x: abs(x - [1, 2]).sum(), [1, 0], options=dict(maxiter=0))
    assert "fun has a kink" in result.message


@pytest.mark.parametrize(
    "arguments, named",
    [
        (dict(constraints=[DISC, ge(lambda x: 9 - x[1]), ge(lambda x: x[0] - 2)]), ["[0]", "[2]"]),
        (dict(constraints=[eq(lambda x: x.sum() - 1), eq(lambda x: x.sum() - 1.001)]), ["[0]", "[1]"]),
        (dict(constraints=ge(lambda x: x.sum() - 3), bounds=[(0, 1)] * 2), ["[0]"]),
        (dict(constraints=eq(lambda x: 1e-8 * (x @ x + 1))), ["[0]"]),
        (dict(constraints=ge(lambda x: -1.0)), ["[0]"]),
    ],
)
@pytest.mark.parametrize("fun", [bowl, lambda x: 0])
def test_infeasible(arguments, named, fun):
    result = minimize(fun, [0.3, 0.1], **arguments)
    assert result.verdict == "infeasible" and not result.success, result.message
    assert all(f"constraints{index}" in result.message for index in named)


@pytest.mark.parametrize(
    "fun, arguments",
    [
        (lambda x: x[0], {}),
        (lambda x: -1e-8 * x[0] + x[1] ** 2, {}),
        (lambda x: -x @ x, dict(constraints=eq(lambda x: x[0] - 2 * x[1]))),
        (lambda x: -x[1], dict(constraints=ge(lambda x: x[1] - x[0] ** 2))),
        (lambda x: x[1] ** 2 - x[0] ** 3, dict(bounds=[(0, None)] * 2)),
        (lambda x: -x.sum(), dict(constraints=LinearConstraint([[1, -1]], -1, 1))),
    ],
)
def test_unbounded(fun, arguments):
    result = minimize(fun, [1, 1], **arguments)
    assert result.verdict == "unbounded" and "direction" in result.message, result.message


@pytest.mark.parametrize("jac", [None, "trace"])
def test_unbounded_along_a_curve_from_its_maximum(jac):
    assert minimize(np.sum, [-1, -1], jac=jac, constraints=eq(lambda x: x[0] * x[1] - 1)).verdict == "unbounded"


@pytest.mark.parametrize("jac", [None, "trace"])
def test_infeasible_is_not_taken_for_unbounded(jac):
    apart = ge(lambda x: [x[1] - x[0], -1 + x[0] - x[1]])
    assert minimize(lambda x: -x[0] - x[1], [0, 0], jac=jac, constraints=apart).verdict == "infeasible"


@pytest.mark.parametrize("jac", [None, "trace"])
def test_a_kink_is_not_taken_for_infeasible(jac):
    diamond, limit = eq(lambda x: abs(x).sum() - 1), dict(maxiter=300)
    result = minimize(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0.3, 0.2], jac=jac, constraints=diamond, options=limit)
    assert result.verdict != "infeasible" and (not result.success or abs(result.fun - 1) < 1e-5)


def test_functions_that_overwrite_their_argument():
    def careless(fun):
        def wrapped(x):
            value, x[:] = fun(x), np.nan
            return value

        return wrapped

    disc = ge(careless(DISC["fun"]), jac=careless(lambda x: -2 * x))
    solves(BOWL, careless(bowl), [2, -1], constraints=disc, callback=careless(bowl))


def test_functions_that_reuse_their_output():
    value, gradient = np.zeros(1), np.zeros(2)
    disc = ge(lambda x: np.subtract(0.5, x @ x, out=value))
    solves(BOWL, bowl, [2, -1], jac=lambda x: np.sinh(x - 1, out=gradient), constraints=disc)


@pytest.mark.parametrize("shaped", [list, tuple, np.array, np.atleast_2d, lambda v: np.reshape(v, (-1, 1))])
def test_odd_shapes(shaped):
    disc = ge(lambda x: shaped([DISC["fun"](x)]), jac=lambda x: shaped(-2 * x))
    solves(
        BOWL, lambda x: shaped([bowl(x)]), (2, -1), clean=bowl, jac=lambda x: shaped(np.sinh(x - 1)), constraints=disc
    )


def test_matrix_of_constraints():
    caps = np.array([[1, 5], [5, 2]])
    solves(5, lambda x: np.sum((x - 3) ** 2), np.zeros(4), constraints=ge(lambda x: caps - x.reshape(2, 2)))


def test_integer_start_and_separate_arguments():
    limit = ge(lambda x, a, b: b - a * x.sum(), args=[2, 2])
    solves(3 * BOWL, lambda x, k: k * bowl(x), np.array([2, -1]), args=(3,), constraints=limit)


def test_hundreds_of_scalar_constraints():
    angles = np.arange(200) * 2 * np.pi / 200
    sides = [ge(lambda x, a: 0.5**0.5 - x[0] * math.cos(a) - x[1] * math.sin(a), args=(a,)) for a in angles]
    solves(BOWL, bowl, [0, 0], constraints=sides)


def test_unused_assets_get_exactly_nothing():
    n, rng = 300, np.random.default_rng(2)
    factors, risks, returns = 0.1 * rng.normal(size=(n, 5)), rng.uniform(0.001, 0.05, n), rng.uniform(0, 0.01, n)
    cost = lambda w: np.sum((w @ factors) ** 2) + risks @ w**2 - returns @ w
    slope = lambda w: 2 * factors @ (w @ factors) + 2 * risks * w - returns
    budget = LinearConstraint(np.ones(n), 1, 1)
    result = minimize(cost, np.full(n, 1 / n), jac=slope, bounds=[(0, 1)] * n, constraints=budget)
    assert result.success and (result.x == 0).sum() > n / 2 and result.x[result.x > 0].min() > 1e-6
