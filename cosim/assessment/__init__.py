"""What a replayed plan amounts to: its figures, its margin, and what limits it."""
