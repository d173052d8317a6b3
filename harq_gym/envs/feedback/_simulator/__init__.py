"""The dynamics of a link, written once for one link and for a batch."""
