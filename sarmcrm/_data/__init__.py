"""Layer 2: two tables in, one checked portfolio of arrays out. The variety of pandas ends here."""
