"""Derivatives, interpolation and special functions. Nothing here knows of insurance."""
