"""The chance that an epidemic dies out, by four estimators."""
