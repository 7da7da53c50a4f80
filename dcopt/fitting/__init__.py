"""Demand and stock effects from a sales history."""
