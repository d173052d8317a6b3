"""The downlink's simulator. Begin with `slot`, which follows "A slot" in the manual."""
