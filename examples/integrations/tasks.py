"""The tasks that the Stable-Baselines3 and Gymnasium examples can play."""

# One state and three symbols: begin a slow packet, begin a fast one, or send this one again.
TWO_RATES = {
    "powers": [[10, 10, 10]],
    "rates": [[1.5, 4, 1.5]],
    "restarts": [[True, True, False]],
    "next_states": [[0, 0, 0]],
}
TASKS = {
    "HarqGym/Power-v0": {"snr_db": 10, "levels": 8},
    "HarqGym/Protocol-v0": {"snr_db": 10, "protocol": TWO_RATES},
}
