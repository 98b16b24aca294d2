"""The one exception that callers need to catch."""


class InputError(ValueError):
    """A scenario, model or plan cannot be used. The message says where, what and what to do."""


class FailedCaseError(InputError):
    """A study cannot go on, for one of its cases has no verified plan. The exit status is 1."""


class ScratchError(InputError):
    """The folder for temporary files is full or unwritable, so no other case can run either."""
