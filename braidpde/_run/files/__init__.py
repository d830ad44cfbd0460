"""Results, summaries and checkpoints on disk."""
