"""The declared settings, arranged for `ksteer chains` and for the manual."""

from collections.abc import Iterable, Sequence

from ksteer_gadgets.chains import chain_names, find_chain
from ksteer_gadgets.config import ServerConfig
from ksteer_gadgets.settings import Setting, declared_settings

_FEW_EXCEPTIONS = 2
_INTRODUCTION = """# Chains and settings

`make docs` writes this page from the declarations in the code; `ksteer chains` adds each setting's range.
Give a setting with `--set KEY=VALUE`, as a JSON parameter, or as a Gadgetron property. It reaches
every gadget of the chain that declares it.

## Chains
"""
_SERVER_INTRODUCTION = """
## Server configuration

Each is a key of the TOML file, a `KSTEER_<KEY>` variable and a `ksteer serve --<key>` flag; see
[Docker and operation](operation.md).
"""


def setting_groups(names: Sequence[str]) -> list[tuple[str, list[Setting]]]:
    """Settings grouped by the chains that have them, so that each is described once."""
    owners: dict[Setting, list[str]] = {}
    for name in names:
        for gadget in find_chain(name).gadget_classes:
            for item in declared_settings(gadget).values():
                owners.setdefault(item, []).append(name)
    groups: dict[str, list[Setting]] = {}
    for item, chains in owners.items():
        others = [name for name in names if name not in chains]
        is_common = 0 < len(others) <= _FEW_EXCEPTIONS < len(chains)
        title = f"every chain but {' and '.join(others)}" if is_common else ", ".join(dict.fromkeys(chains))
        groups.setdefault(title, []).append(item)
    return list(groups.items())


def settings_table(settings: Iterable[Setting]) -> str:
    rows = ["| Setting, with its default | Meaning |", "|---|---|"]
    for item in settings:
        meaning = item.description.rstrip(".") + (". Operator only." if item.operator_only else ".")
        if not all(choice in meaning or choice == item.default for choice in item.choices):
            meaning += f" One of {', '.join(item.choices)}."
        rows.append(f"| `{item.name}={item.default_text}` | {meaning.replace('|', '&#124;')} |")
    return "\n".join(rows)


def manual_page() -> str:
    """docs/settings.md."""
    names = chain_names()
    lines = [_INTRODUCTION, "| Chain | Does |", "|---|---|"]
    for name in names:
        spec = find_chain(name)
        defaults = "".join(f" Sets `{key}={value}`." for key, value in spec.defaults.items())
        lines.append(f"| `{name}` | {spec.description}{defaults} |")
    for title, settings in setting_groups(names):
        lines += ["", f"### Settings of {title}", "", settings_table(settings)]
    return "\n".join([*lines, _SERVER_INTRODUCTION, settings_table(declared_settings(ServerConfig).values())])


if __name__ == "__main__":
    print(manual_page())
