"""What the feedback family adds to the learners, and `discover`."""
