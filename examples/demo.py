"""Solve the paper's four examples with each method, and print what each one found and proved."""

from time import perf_counter

from palm_nb import solve
from palm_nb.paper.drawing import print_table
from palm_nb.paper.examples import EXAMPLES

METHODS = ("newton", "projected", "paper", "global")


def main() -> int:
    rows, failures = [], 0
    for name, example in EXAMPLES.items():
        for method in METHODS:
            started = perf_counter()
            result = solve(example(), method=method)
            bound = f"{result.lower_bound:.6f}" if result.lower_bound > -float("inf") else "-"
            seconds = f"{perf_counter() - started:.2f}"
            rows.append((name, method, result.verdict, f"{result.fun:.6f}", bound, result.x, seconds))
            failures += not result.success
    print_table(("example", "method", "verdict", "f(x)", "proven bound", "x", "seconds"), rows)
    print("\nnewton and projected are local methods: each corner of Example 3.4 (936, 951, 968) is a local minimum.")
    print("paper (Algorithm 2.1) and global also prove that no feasible point is below their bound.")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
