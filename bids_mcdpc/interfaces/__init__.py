"""Thin Nipype interfaces: read, call, write."""
