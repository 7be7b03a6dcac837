"""ASAP3's own files: its input, and the results that it leaves beside that."""
