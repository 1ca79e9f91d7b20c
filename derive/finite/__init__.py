"""Exact evaluation on finite laws. It shares only the nodes with the calculus that it checks."""
