"""Dynamic programs and quadrature for a given transmitter on iid fading."""
