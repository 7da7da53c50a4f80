"""Layer 5: reading and writing files. No mathematics."""
