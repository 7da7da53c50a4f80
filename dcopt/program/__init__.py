"""The linear program, and what the plugins share."""
