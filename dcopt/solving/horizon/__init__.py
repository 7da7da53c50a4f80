"""The recursion over several periods."""
