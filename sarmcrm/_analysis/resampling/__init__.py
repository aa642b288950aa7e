"""Simulation, and the bootstraps that are built on it."""
