"""Memory and time per iteration of method="projected", as the number of variables grows tenfold.

    python benchmarks/matrix_free.py [SIZE ...]

The problem denoises a signal of n samples. It minimises a robust misfit plus roughness, with each sample in [-1, 1],
a prescribed mean square, and n - 1 limits on the rise between neighbours. It is posed twice: in plain NumPy, which is
traced, and with a gradient and Jacobian-transpose products written by hand. Each run has a process of its own, so
that its peak memory, which includes Python and the set-up, is its own too.
"""

import json
import os
import resource
import subprocess
import sys
from time import perf_counter, process_time

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from palm_nb import Problem, solve

SIZES = (10_000, 100_000, 1_000_000)
RISE, POWER = 0.1, 0.4


def denoising(n: int, by_hand: bool) -> Problem:
    data = 1.2 * np.sin(np.arange(n) / 15) + 0.2 * np.random.default_rng(0).standard_normal(n)

    def f(x):
        return np.sum(np.sqrt(1 + (x - data) ** 2)) + np.sum((x[1:] - x[:-1]) ** 2)

    def g(x):
        return x[1:] - x[:-1] - RISE

    def h(x):
        return np.sum(x**2) / n - POWER

    def differences_transposed(y):
        return -np.diff(np.ravel(y), prepend=0, append=0)

    def grad(x):
        return (x - data) / np.sqrt(1 + (x - data) ** 2) + 2 * differences_transposed(np.diff(x))

    def jac_g(x):
        return LinearOperator((n - 1, n), matvec=np.diff, rmatvec=differences_transposed, dtype=float)

    derivatives = dict(grad=grad, jac_g=jac_g, jac_h=lambda x: 2 * x / n) if by_hand else {}
    return Problem(f, np.clip(data, -1, 1), g, h, Bounds(-1, 1), **derivatives)


def measure(n: int, by_hand: bool) -> dict:
    started = perf_counter()
    problem = denoising(n, by_hand)
    stamps = []
    result = solve(problem, method="projected", callback=lambda _: stamps.append(process_time()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return dict(
        verdict=str(result.verdict),
        nit=result.nit,
        per_iteration=(stamps[-1] - stamps[0]) / (len(stamps) - 1),
        total=perf_counter() - started,
        megabytes=peak / 1e6,
    )


def main(sizes: list[int]) -> None:
    print("derivatives          n  verdict  iterations  ms/iteration  ratio  total s  peak MB")
    one_thread = os.environ | dict(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for derivatives in ("traced", "by hand"):
        previous = None
        for n in sizes:
            command = [sys.executable, __file__, "--one", str(n), derivatives]
            row = json.loads(subprocess.run(command, env=one_thread, stdout=subprocess.PIPE, check=True).stdout)
            ratio = f"{row['per_iteration'] / previous:.1f}" if previous else ""
            previous = row["per_iteration"]
            print(
                f"{derivatives:11}{n:>11,}  {row['verdict']:8}{row['nit']:>11}{1e3 * previous:>14.2f}{ratio:>7}"
                f"{row['total']:>9.1f}{row['megabytes']:>9.0f}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(int(sys.argv[2]), sys.argv[3] == "by hand")))
    else:
        main([int(size) for size in sys.argv[1:]] or list(SIZES))
