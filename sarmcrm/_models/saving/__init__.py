"""Saved results: the schema of each format, and plain encodings of values."""
