"""What the package raises and warns. A message gives the cause and the remedy."""


class SparseHessError(Exception):
    """Bad input, or a job that cannot be done as asked."""


class TooLargeError(SparseHessError):
    """The job would not fit in memory."""


class HessianCheckError(SparseHessError):
    """A Hessian disagrees with a finite difference of the forces."""


class SparseHessWarning(UserWarning):
    """The result is valid, but may not be the one that the user meant."""
