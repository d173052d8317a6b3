"""The learners of the downlink."""
