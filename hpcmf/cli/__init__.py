"""The `hpcmf` command. Modules here import heavy libraries inside their functions, so `--help` is quick."""

import sys
from importlib import import_module

import click

from hpcmf import __version__
from hpcmf.errors import HpcmfError, Stopped
from hpcmf.parallel.launch import tell_launcher

COMMANDS = ("init", "check", "run", "submit", "status", "report", "allocate", "design")
COMMANDS_ON_SAMPLES = ("estimate", "export", "import", "replay")


class _Commands(click.Group):
    """Each command is the object `command` in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*COMMANDS, *COMMANDS_ON_SAMPLES]

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise Stopped("Interrupted.") from None

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return import_module(f"hpcmf.cli.{cmd_name}").command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def commands() -> None:
    """Multifidelity uncertainty quantification under MPI."""


def main() -> None:
    try:
        commands(prog_name="hpcmf")
    except HpcmfError as error:
        rank = getattr(error, "raised_with_all_on_rank", None)
        if not rank:
            click.echo(f"hpcmf: {error}", err=True)
            tell_launcher(error.status)
        if rank is None and "mpi4py.MPI" in sys.modules:
            from hpcmf.mpi import abort_unless_alone

            abort_unless_alone(error.status)
        sys.exit(error.status)
