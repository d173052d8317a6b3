"""The environments, in a folder for each family."""
