"""Tests between scans: a formula and its design, linear models, and corrected p-values."""
