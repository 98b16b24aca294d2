"""Proves the most load that any plan could restore. Start at `bound`."""
