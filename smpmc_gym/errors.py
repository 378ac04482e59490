"""The errors that the package raises, beside `ValueError` and `TypeError` for wrong arguments."""


class SmpmcError(Exception):
    """The base class of this package's errors."""


class Infeasible(SmpmcError):
    """It is proved that no policy of the requested kind exists."""


class Undecided(SmpmcError):
    """Time ran out, or Ctrl-C came, with no certified policy to return."""


class ExportError(SmpmcError):
    """No exact model of the environment could be made."""


class PolicyFileError(SmpmcError):
    """A policy file cannot be read."""


class SketchError(SmpmcError):
    """A sketch, its property or its costs cannot be read."""


class CertificationError(SmpmcError):
    """Storm and the solver disagree on a value. This is a fault in one of them."""
