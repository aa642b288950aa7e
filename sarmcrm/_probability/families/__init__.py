"""Count and severity families: the public classes, and the formulas on jets behind them."""
