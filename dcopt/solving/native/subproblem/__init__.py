"""The Lagrangian subproblem: each item's best levels at given prices."""
