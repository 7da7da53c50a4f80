"""Answers that take further solves: what an override costs, and why an order is what it is."""
