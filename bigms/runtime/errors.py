"""The errors that bigms raises on purpose."""

# The exit status of a command that finished, with the model rejected in every fit.
ALL_REJECTED = 3


class BigmsError(Exception):
    """A failure with a message meant for the user.

    Parameters
    ----------
    cause : str
        What went wrong.
    advice : str, optional
        What to do about it. The message is the cause, followed by the advice.

    Examples
    --------
    >>> error = BigmsError("The folder is busy.", "Wait for the other run.")
    >>> error.advice
    'Wait for the other run.'
    """

    exit_status = 1

    def __init__(self, cause: str = "", advice: str = "") -> None:
        self.cause, self.advice = cause, advice.strip()
        super().__init__(f"{cause} {self.advice}" if self.advice else cause)


class InputError(BigmsError):
    """The job or its data is wrong."""

    exit_status = 2


class CsvOptionNeeded(InputError):
    """A CSV file leaves a doubt, and the advice names the job key that settles it."""


class S3Failure(BigmsError):
    """A request to S3 failed, which says nothing about the object that it named."""

    code = ""
    """S3's name for the error, if S3 answered."""


class FolderBusy(BigmsError):
    """Another run holds the lock on an output folder."""

    @classmethod
    def at(cls, folder: str) -> "FolderBusy":
        """Make the error for this folder."""
        return cls(f"Another run is writing to {folder}. Wait for it, or choose another folder.")


class BigmsWarning(UserWarning):
    """Something that a careful reader of a result should know."""
