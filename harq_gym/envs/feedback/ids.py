"""The feedback family's ids."""

FEEDBACK = "HarqGym/Feedback-v0"
POWER = "HarqGym/Power-v0"
CONTINUOUS = "HarqGym/PowerContinuous-v0"
PROTOCOL = "HarqGym/Protocol-v0"
