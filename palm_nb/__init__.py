"""A primal augmented Lagrangian optimiser with verdicts that are checked."""

import importlib
from typing import Any

__version__ = "0.1.0"
_HOMES = {
    "model.problem": "Problem",
    "model.result": "Result Verdict",
    "model.domains": "Ball Simplex ProjectionSet AtMostNonzero",
    "model.polytope": "Polytope",
    "paper.kkt": "check_kkt",
    "paper.degeneracy": "check_degeneracy",
    "dispatch": "solve",
    "scipy_api": "minimize",
    "perturbation": "value_function",
    "plots": "plot_convergence plot_path",
    "repeated": "multistart sweep",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"palm_nb.{module}"), name)
    raise AttributeError(name)
