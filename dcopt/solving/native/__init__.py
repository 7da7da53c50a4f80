"""The native solver: Lagrangian relaxation of the shared limits, with all items solved at once."""
