"""Protocols and phantoms with known truth."""
