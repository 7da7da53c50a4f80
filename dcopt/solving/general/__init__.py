"""General solvers, through cvxpy, Pyomo or HiGHS itself."""
