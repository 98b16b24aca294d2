"""Carries steps out, and records each broken limit and rule. Start at `replay`."""
