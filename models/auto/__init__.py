"""A cross-validated stack of penalised regressions, kernels and boosted trees, which tunes itself."""
