"""Layer 1: families, kernels and the probability law. No statsmodels here."""
