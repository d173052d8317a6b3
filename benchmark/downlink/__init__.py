"""Comparisons and figures of the downlink."""
