"""A model's files, as their owner saved them, turned into one script that is safe to run."""
