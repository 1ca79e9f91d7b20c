"""Check a claimed influence function, remainder or robust set."""
