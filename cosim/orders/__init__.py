"""Switching orders from anywhere: cosim's own files, and the sheets of a control room."""
