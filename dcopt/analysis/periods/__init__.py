"""Several periods: the policy, the finite-horizon recursion, and a simulator."""
