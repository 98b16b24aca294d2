"""Cold load: from any source to one kind of curve. Start at `sources`."""
