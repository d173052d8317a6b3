"""The feedback family's comparisons and figures."""
