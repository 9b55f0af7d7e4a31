"""Mathematics that knows nothing of MRI."""
