"""The parts of `validate`: a model as numbers, their orderings, the verdict on a draw, and its counterexample."""
