"""Variances, intervals, and the checks of every fit."""
