"""Estimands in a model that a graph's independences, or known laws, make smaller than the nonparametric one."""
