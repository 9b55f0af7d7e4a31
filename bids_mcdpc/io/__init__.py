"""Files in and out. Frames and units are converted here, once."""
