"""Variances and intervals, and the measures of a fit that its checks read."""
