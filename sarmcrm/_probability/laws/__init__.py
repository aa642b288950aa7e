"""Probability laws at given parameters: of counts, of claims, and of whole policies."""
