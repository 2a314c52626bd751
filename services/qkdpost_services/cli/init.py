from importlib.resources import files
from pathlib import Path

import click

from qkdpost import InputError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost_services.console.terminal import note


@click.command("init")
@click.argument(
    "path", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path), default="link.toml"
)
def command(path: Path) -> None:
    """Write a commented config to PATH (link.toml by default; - is standard output)."""
    text = files("qkdpost_services").joinpath("link.toml").read_text(encoding="utf-8")
    if str(path) == "-":
        click.echo(text.encode(), nl=False)  # TOML is UTF-8, whatever the terminal's encoding
        return
    if not path.exists():
        check_replaceable(path)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path}: already exists, and was left as it is") from None
    note(f"Wrote {path}. Set its [link] table to what your source really sends.")
