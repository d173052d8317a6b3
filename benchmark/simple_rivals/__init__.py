"""Simple algorithms for any task, which show how much of it is left to learn."""
