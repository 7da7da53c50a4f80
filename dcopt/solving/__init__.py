"""Layer 3: the closed form, refinement, the native solver, the choice of route, and diagnosis."""
