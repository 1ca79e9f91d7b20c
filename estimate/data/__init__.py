"""Frames, the table of numbers, folds and missing values."""
