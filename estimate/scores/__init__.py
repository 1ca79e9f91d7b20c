"""Compile, integrate, evaluate and cross-fit the formulas of a score."""
