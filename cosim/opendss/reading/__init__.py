"""From a loaded engine to a `Model`. Start at `loading`."""
