"""The errors that bigms raises on purpose."""

# The exit status of a command that finished, with the model rejected in every fit.
ALL_REJECTED = 3


class BigmsError(Exception):
    """A failure with a message meant for the user."""

    exit_status = 1


class InputError(BigmsError):
    """The job or its data is wrong."""

    exit_status = 2


class FolderBusy(BigmsError):
    def __str__(self) -> str:
        return f"Another run is writing to {self.args[0]}. Wait for it, or choose another folder."


class BigmsWarning(UserWarning):
    """Something that a careful reader of a result should know."""
