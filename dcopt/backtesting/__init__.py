"""Replaying a history: what dcopt would have ordered, beside the rules that planners use."""
