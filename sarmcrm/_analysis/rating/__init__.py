"""A fit as tables of factors, which price without the model."""
