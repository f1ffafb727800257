"""The errors that a user can act on."""


class InputError(ValueError):
    """Bad input. The message names what is wrong, where, and the remedy; trying again cannot help."""


class DamageError(InputError):
    """A stored object is missing, or no longer what was written."""


class UnknownIdError(InputError):
    """No row of the run has this id."""


class ResourceError(RuntimeError):
    """A disk, store or cluster failed. The work can be resumed once it is back."""


class WorkersDiedError(ResourceError):
    """One task ended every worker that took it."""
