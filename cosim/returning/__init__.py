"""The way back to normal, once the faults are repaired."""
