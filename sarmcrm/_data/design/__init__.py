"""Design matrices that never hold the dummies of a factor."""
