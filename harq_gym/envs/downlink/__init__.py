"""The downlink: a transmitter picks a user, a rate and a power from late reports."""
