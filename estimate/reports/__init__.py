"""Results, summaries, diagnostics and plots."""
