"""Errors whose one-line message is meant for the user."""


class WhlError(Exception):
    """Base of every error that the command line prints without a traceback."""


class ParameterError(WhlError, ValueError):
    """An argument or setting that cannot be used."""


class InputError(WhlError, ValueError):
    """A file that cannot be read. The message names the file and the cause."""


class StoreError(WhlError):
    """A store that cannot be opened or written as asked."""


class ConvergenceError(WhlError, RuntimeError):
    """An iteration that did not reach its tolerance."""
