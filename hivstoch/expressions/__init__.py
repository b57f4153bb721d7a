"""Mathematical expressions: parsed into trees, evaluated, bounded and printed as Python."""
