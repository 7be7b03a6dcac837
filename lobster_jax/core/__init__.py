"""What every layer needs: errors, limits, special functions, progress, threads and storage."""
