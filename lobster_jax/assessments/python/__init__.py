"""A model of the user's own, in a file that the case names."""
