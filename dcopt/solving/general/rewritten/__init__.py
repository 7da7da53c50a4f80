"""A user's own program, rewritten on the magnified variables of a window."""
