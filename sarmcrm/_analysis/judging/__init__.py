"""Judging a fit: its findings, residuals, balance and validation."""
