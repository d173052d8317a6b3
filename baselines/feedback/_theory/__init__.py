"""The numerics behind the paper's capacities and bounds."""
