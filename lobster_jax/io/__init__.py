"""Users' files, to and from plain arrays."""
