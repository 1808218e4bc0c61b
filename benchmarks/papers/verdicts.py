"""Turning a claim's conditions into a verdict."""


def verdict(*conditions: object) -> str:
    return "holds" if all(conditions) else "partly holds" if any(conditions) else "does not hold"
