"""How counts and claims depend on each other: the Sarmanov and the Gaussian copula."""
