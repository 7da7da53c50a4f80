"""Layer 1: items, demand, constraints, profit, and the linear rows that every solver reads."""
