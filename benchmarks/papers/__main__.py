"""`python -m benchmarks.papers` repeats the five papers' experiments and writes docs/papers.md."""

import importlib
import inspect
from pathlib import Path

_DOCS = Path(__file__).parents[2] / "docs"
_AUTHORS = ("boiman", "ye", "adluru", "fahmy", "placidi")
_INTRODUCTION = """# The five papers, reproduced

`make papers` runs these experiments and writes this page. Each verdict is computed from the figures
beside it. The papers' own data is not public, so the objects here are stand-ins.
"""


def _section(author: str) -> str:
    module = importlib.import_module(f"benchmarks.papers.{author}")
    title, _, set_up = str(inspect.getdoc(module)).partition("\n\n")
    rows = [
        ("Figure", "The paper's claim", "Our figure", "Verdict"),
        ("---",) * 4,
        *module.reproduce(_DOCS / "papers"),
    ]
    table = "\n".join("| " + " | ".join(cell.replace("|", "&#124;") for cell in row) + " |" for row in rows)
    picture = f"![{author.title()}'s experiments](papers/{author}.png)"
    return "\n\n".join([f"## {' '.join(title.split()).rstrip('.')}", set_up, picture, table]) + "\n"


def main() -> None:
    (_DOCS / "papers").mkdir(exist_ok=True)
    sections = []
    for author in _AUTHORS:
        sections.append(_section(author))
        print(sections[-1], flush=True)
    (_DOCS / "papers.md").write_text("\n".join([_INTRODUCTION, *sections]), encoding="utf-8")


if __name__ == "__main__":
    main()
