"""Whole packs and minimum orders under shared limits, by rounding and the core method."""
