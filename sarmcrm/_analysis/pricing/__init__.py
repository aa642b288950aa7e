"""From a fit to prices: predictions, relativities, layers and capital."""
