"""Sizes far beyond real use. Input past them is refused at once, before it can exhaust time or memory."""

MAX_BYTES = 50_000_000  # In a file.
MAX_CELLS = 2_000_000  # In a table.
MAX_YEARS = 1000  # Of data, or of a projection.
MAX_AGES = 200
MAX_CLASSES = 2000  # Of length.
MAX_SERIES = 500  # Fleets and surveys, in a long table.
MAX_REPLICATES = 100_000_000
MAX_RULES = 100_000
MAX_R_BYTES = 250_000_000  # In a file that R saved, once it is unpacked.
MAX_R_ITEMS = 5_000_000  # Vectors, strings and pieces of code in such a file.
MAX_R_DEPTH = 10_000  # Of items inside items.
MAX_SS3_BYTES = 1_000_000_000  # In a report of Stock Synthesis, once it is unpacked. It is streamed.
MAX_SS3_LINES = 20_000_000
