"""Ordering on a supplier's terms: order days, open orders, fees, minimum values and price breaks."""
