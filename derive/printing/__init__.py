"""Formulas as a paper would print them, in text and in LaTeX."""
