"""The Monte-Carlo inversion: NNLS, the restoration of signs, and the two searches."""
