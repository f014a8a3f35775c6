"""Which options the user has typed."""

from typing import Any

import typer


def given(context: typer.Context, **options: object) -> dict[str, Any]:
    """Without those that only have their default, which may not suit the task."""
    sources = {name: context.get_parameter_source(name) for name in options}
    return {
        name: options[name]
        for name, source in sources.items()
        if source and source.name != "DEFAULT"
    }
