"""Maximising the steps: start values, constraints, and where a search ended."""
