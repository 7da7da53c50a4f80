"""Demand that the level multiplies by a power: the keys `elasticity` and `usual_level`."""
