"""`solve` and `refine`, and the choice of route."""
