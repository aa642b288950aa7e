"""Rating renewals on a holder's own claims. It stands on a fit's predictions."""
