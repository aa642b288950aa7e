"""Formulas: parsing, evaluating and coding their terms."""
