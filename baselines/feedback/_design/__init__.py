"""Optimisers that choose a transmitter's rate, powers and ending pattern."""
