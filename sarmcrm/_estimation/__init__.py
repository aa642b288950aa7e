"""Layer 3: likelihood terms, the optimiser and the sandwich. Arrays in, arrays out."""
