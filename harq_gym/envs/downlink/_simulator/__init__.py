"""The downlink's step, written once for one link and for a batch."""
