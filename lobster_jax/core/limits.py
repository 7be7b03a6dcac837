"""Sizes far beyond real use. Input past them is refused at once, before it can exhaust time or memory."""

MOST_BYTES = 50_000_000  # In a file.
MOST_CELLS = 2_000_000  # In a table.
MOST_YEARS = 1000  # Of data, or of a projection.
MOST_AGES = 200
MOST_CLASSES = 2000  # Of length.
MOST_SERIES = 500  # Fleets and surveys, in a long table.
MOST_REPLICATES = 100_000_000
MOST_RULES = 100_000
MOST_R_BYTES = 250_000_000  # In a file that R saved, once it is unpacked.
MOST_R_ITEMS = 5_000_000  # Vectors, strings and pieces of code in such a file.
MOST_R_DEPTH = 10_000  # Of items inside items.
