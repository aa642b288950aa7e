"""The results of a fit, as one class for each group of members."""
