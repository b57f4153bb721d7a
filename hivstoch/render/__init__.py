"""Presenting models and results: descriptions, figures, the HTML report and CSV."""
