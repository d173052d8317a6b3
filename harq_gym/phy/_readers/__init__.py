"""Read traces and BLER tables from users' files."""
