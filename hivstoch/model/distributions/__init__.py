"""The distributions that a scenario states: of its uncertain values, and of its data."""
