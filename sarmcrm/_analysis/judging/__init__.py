"""Judging a fit on its own data: its findings, residuals and balance."""
