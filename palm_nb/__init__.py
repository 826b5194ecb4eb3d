"""A primal augmented Lagrangian optimiser with verdicts that are checked."""
