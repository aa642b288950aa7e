"""Layer 2: turns two tables, whatever their dtypes, into one checked portfolio of arrays."""
