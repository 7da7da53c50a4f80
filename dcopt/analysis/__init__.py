"""Layer 4: comparison, validation, the paper's studies, several periods, and fitting."""
