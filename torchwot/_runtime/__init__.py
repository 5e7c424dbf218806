"""What every layer needs: argument checks, batches, memory, precision and warnings."""
