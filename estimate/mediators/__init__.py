"""Many mediators: their graph, their joint model, and what they add to inference."""
