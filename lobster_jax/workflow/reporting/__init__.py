"""What a run found, told in the terminal and in the report."""
