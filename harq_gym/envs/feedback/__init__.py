"""The feedback family: the agent sits at the receiver, and sees the channel."""
