"""A season of storms: damage drawn from a seed, and what the plans for it add up to."""
