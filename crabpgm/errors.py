"""The errors and warnings that crabpgm raises on purpose."""


class CrabError(Exception):
    """The base class of crabpgm's errors. Its message is complete and fit to show to a user."""


class InputError(CrabError, ValueError):
    """A file, argument or setting is wrong. The message names the place and the cause."""


class ModelError(InputError):
    """An MRF or its evidence is malformed. The message names the variable or edge."""


class ImpossibleModelError(ModelError):
    """Every joint state of the model, given the evidence, has probability zero."""


class InfeasiblePlanError(InputError):
    """A plan or a schedule is infeasible. The message names the gNB, any slot, and the rule."""


class TooLargeError(InputError):
    """The work is past a limit or would not fit in memory. The message says what to lower."""


class OutputError(CrabError, OSError):
    """An output cannot be written. Whatever was at its path is untouched."""


class CrabWarning(UserWarning):
    """The result is valid, but something about it deserves a look."""


class ConvergenceWarning(CrabWarning):
    """Belief propagation stopped before its messages settled."""
