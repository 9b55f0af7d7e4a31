"""The acquisition, and the signal and noise of a component under it."""
