"""The errors that a user can act on."""


class InputError(ValueError):
    """Bad input. The message names what is wrong, where, and the remedy; trying again cannot help."""


class DamageError(InputError):
    """A stored object is missing, or no longer what was written."""


class ReplacedError(InputError):
    """A run's files were replaced while it was open."""


class ResourceError(RuntimeError):
    """A disk, store or cluster failed. The work can be resumed once it is back."""


def hamming_only(run: object, what: str) -> InputError:
    return InputError(
        f"{run}: its codes are of the preset compact, which Hamming distance cannot compare, and {what} "
        "needs that. "
        "Train with --preset neighbors, or semantic."
    )
