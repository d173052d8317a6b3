"""Rules for the downlink, their tuning, and the exact optimum under deadlines."""
