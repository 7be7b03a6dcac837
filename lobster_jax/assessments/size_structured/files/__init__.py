"""Reading and checking the tidy tables of a size-structured assessment."""
