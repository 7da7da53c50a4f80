"""Plots and the report page. No mathematics."""
