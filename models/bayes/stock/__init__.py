"""The Bayesian models that come with the package."""
