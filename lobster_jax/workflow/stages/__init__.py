"""The stages of a case, and the folder that keeps their results."""
