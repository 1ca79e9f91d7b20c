"""Remainders of estimands that move a dose or differentiate in it."""
