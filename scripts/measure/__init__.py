"""The code behind scripts/bench, scripts/soak and scripts/fuzz."""
