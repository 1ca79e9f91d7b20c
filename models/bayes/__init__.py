"""NumPyro programs as conditional laws: samplers, a user's own functions, and the built-in ones."""
