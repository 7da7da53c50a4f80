"""General solvers, through cvxpy or Pyomo: cutting planes, and then iterative refinement."""
