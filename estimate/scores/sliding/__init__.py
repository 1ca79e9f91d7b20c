"""Moments as quick functions of their unknown, for a solver."""
