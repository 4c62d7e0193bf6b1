"""What the subcommands' flags share."""

import typer


def flag(metavar: str, description: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar=metavar, help=description)
    return option
