"""Distributions, samples, and a catalogue's demand."""
