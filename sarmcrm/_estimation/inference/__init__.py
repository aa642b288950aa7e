"""The sandwich, and the tests that are built from scores."""
