"""A result as one HTML file to share."""
