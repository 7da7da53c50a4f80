"""A plan, checked by plain evaluation."""
