"""Conditional laws and regressions. Nothing here knows an estimand."""
