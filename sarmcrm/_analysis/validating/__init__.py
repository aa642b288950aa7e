"""Scoring a fit on other policies, beside the two GLMs."""
