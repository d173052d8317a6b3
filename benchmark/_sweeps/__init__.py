"""Read a sweep, run its jobs and score them."""
