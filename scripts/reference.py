"""Prints docs/reference.md, the keys of every algorithm, from the algorithms themselves."""

from __future__ import annotations

from collections import Counter
from typing import Any

import abilities_table
import headless
from ear_spatial.processing_algorithms import compat


def row(definition: Any) -> str:
    default, names = compat.plain(definition.defaultValue()), definition.metadata().get("names")
    text = f"{definition.description()}. {definition.help()}"
    if names:
        text += (
            " Options: "
            + ", ".join(
                f"{n} {label} (`{name}`)" for n, (label, name) in enumerate(zip(definition.options(), names))
            )
            + "."
        )
    is_required = default is None and not definition.flags() & compat.OPTIONAL
    return (
        f"| `{definition.name()}` | "
        f"{'required' if is_required else '' if default is None else default} | {text} |"
    )


def render(provider: Any) -> str:
    algorithms = sorted(provider.algorithms(), key=lambda algorithm: (algorithm.group(), algorithm.name()))
    uses = Counter(row(d) for algorithm in algorithms for d in algorithm.parameterDefinitions())
    variants = Counter(line.split("`")[1] for line in uses if uses[line] > 2)
    shared = [
        line
        for line in uses
        if uses[line] > 2 and variants[line.split("`")[1]] == 1 and "| required |" not in line
    ]
    header = ["", "| Key | Default | Meaning |", "| --- | --- | --- |"]
    lines = [
        "# Reference",
        "",
        "Every key of every algorithm. `scripts/reference.sh` writes this page.",
        "",
        *abilities_table.lines(),
        "## Shared keys",
        *header,
        *shared,
    ]
    for algorithm in algorithms:
        rows = [row(definition) for definition in algorithm.parameterDefinitions()]
        lines += [
            "",
            f"## `{algorithm.id()}`: {algorithm.displayName()}",
            "",
            algorithm.shortDescription(),
            *header,
        ]
        lines += [line for line in rows if line not in shared]
        lists = {
            "Shared keys": [line.split("`")[1] for line in rows if line in shared],
            "Results": [
                output.name()
                for output in algorithm.outputDefinitions()
                if output.type() in ("outputNumber", "outputBoolean")
            ],
        }
        lines += [
            f"\n{title}: {', '.join(f'`{key}`' for key in keys)}." for title, keys in lists.items() if keys
        ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(render(headless.start()[1].provider), end="")
