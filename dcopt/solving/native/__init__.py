"""The native solver: price the shared limits, and solve all items at once."""
