"""Whole packs and minimum orders under shared limits."""
