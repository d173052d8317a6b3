"""The best receiver where the channel or the transmitter remembers more than one packet."""
