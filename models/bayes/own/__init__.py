"""A user's own programs and posterior draws, as conditional laws."""
