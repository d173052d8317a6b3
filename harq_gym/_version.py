"""The release. An editable install's metadata can lag behind it."""

__version__ = "0.4.0"
