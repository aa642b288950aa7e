"""Layer 5: the statsmodels face. Its methods check arguments, delegate, and add labels."""
