"""The Lagrangian dual: the prices of the shared limits."""
