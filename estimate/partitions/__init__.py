"""Fit on data that no one process holds: models from a sample, and the score in every partition."""
