"""Corrections of raw scans. Arrays in, arrays out."""
