"""Models of a function that solves a conditional moment."""
