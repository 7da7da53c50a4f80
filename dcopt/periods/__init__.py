"""Time: the myopic policy and the simulator."""
