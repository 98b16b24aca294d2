"""The public functions `plan`, `validate` and `return_to_normal`, and their results."""
