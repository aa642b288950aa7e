"""Layer 4: what follows from a fit. Prediction, tests, resampling, diagnostics and plots."""
