"""Pictures of results. Each is a matplotlib Figure that pyplot does not know of."""
