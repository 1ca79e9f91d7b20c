"""Ways to average a function of two draws over the rows without a visit to every pair."""
