"""The plan, the planners that make it, and the ways it travels to the sequence."""
