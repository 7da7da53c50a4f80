"""Fees, minimum values and price breaks, by branch and price. With every choice made, what is left is concave."""
