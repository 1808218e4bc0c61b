"""The one error type whose message is meant for users."""


class KsteerError(ValueError):
    """Input or a request that cannot be honoured. The message is one line and names the cause."""


def describe(error: BaseException) -> str:
    """One line for the user about any failure."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return "out of memory" + (f": {text}" if text else "")
    if isinstance(error, KsteerError | OSError):
        return text or type(error).__name__
    return f"internal error, {type(error).__name__}: {text}"
