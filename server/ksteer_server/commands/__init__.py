"""One module per command, each with `add_arguments` and `run`. Numerics are imported inside `run`."""
