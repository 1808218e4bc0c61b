"""The one error type whose message is meant for users."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Given = ParamSpec("Given")
Result = TypeVar("Result")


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


class UnknownOptionError(KsteerError, TypeError):
    """It is also the error that Python itself would raise."""


def naming_nearest(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """Lets a public function answer a misspelt option with the nearest that it has."""
    code = function.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    @functools.wraps(function)
    def checked(*arguments: Given.args, **options: Given.kwargs) -> Result:
        for name in options.keys() - known:
            from difflib import get_close_matches

            close = get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it takes {', '.join(known)}"
            raise UnknownOptionError(f"{function.__name__} has no option {name[:60]!r}; {hint}")
        return function(*arguments, **options)

    return checked
