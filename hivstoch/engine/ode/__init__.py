"""The deterministic solution, by scipy, through time windows, conditions and actions."""
