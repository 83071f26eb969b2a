"""The error and the warning that users see."""


class CGCNNError(ValueError):
    """Something the user can put right. The message gives the cause and the way out."""


class CGCNNWarning(UserWarning):
    """A result was given, and there is a reason to doubt it."""


class DeviceError(CGCNNError):
    """A GPU is there, but is full, too old or faulty."""
