"""The MC-DPC method. Arrays in, arrays out."""
