"""Run jobs in other processes, and keep each one that finishes."""
