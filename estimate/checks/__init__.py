"""The checks of every fit. Each is a function from the fit to its findings."""
