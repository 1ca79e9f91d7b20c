"""The linear algebra of a ridge regression: by its columns, or by its rows where those are fewer."""
