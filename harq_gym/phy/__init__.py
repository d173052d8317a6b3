"""The physics that both families share: fading, codes and combining."""
