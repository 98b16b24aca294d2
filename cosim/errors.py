"""The one exception that callers need to catch."""


class InputError(ValueError):
    """A scenario, model or plan cannot be used. The message says where, what and what to do."""
