"""What every layer needs: errors, JAX set-up, progress, parallel blocks and storage."""
