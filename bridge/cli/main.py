"""The command group. Each command is an entry point, loaded only when it is used."""

import atexit
import gc
import sys

import click
import structlog

from bridge import plugins
from bridge.errors import DeviceError, UserError
from bridge.mapping.problems import MappingError

LINUX_ONLY = ("run", "demo")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return plugins.names("commands")

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in plugins.names("commands") and (error := _wrong_system(cmd_name)):
            return _unavailable(cmd_name, error)
        gc.disable()  # imports make no garbage, and looking for some takes a fifth of their time
        try:
            command: click.Command = plugins.load("commands", cmd_name)
        except UserError as error:
            if cmd_name not in plugins.names("commands"):
                raise click.UsageError(str(error), ctx) from None
            return _unavailable(cmd_name, error)
        finally:
            gc.freeze()
            gc.enable()
        return command


def _wrong_system(command: str) -> UserError | None:
    """No command loads on Windows. On other systems, those that only read and write files work."""
    system = {"win32": "Windows", "darwin": "macOS"}.get(sys.platform, sys.platform)
    if system == "linux" or (system != "Windows" and command not in LINUX_ONLY):
        return None
    return UserError(f"fieldbridge {command} needs Linux, and this is {system}. Use a container or a virtual machine.")


def _unavailable(name: str, error: UserError) -> click.Command:
    """Stands in for a command that cannot be loaded, so that `--help` still lists the others."""

    def fail() -> None:
        raise error

    lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
    return click.Command(name, context_settings=lenient, callback=fail, help=str(error))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="fieldbridge")
def fieldbridge() -> None:
    """Serve legacy plant equipment over OPC UA, Modbus TCP and Sparkplug B, as one YAML file says."""


def main() -> None:
    atexit.register(gc.freeze)  # a process that ends need not look for garbage
    structlog.configure(  # standard output is for a command's result alone
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
        wrapper_class=structlog.make_filtering_bound_logger("warning"),
    )
    try:
        fieldbridge()
    except (UserError, DeviceError) as error:
        click.echo(error, err=True)
        sys.exit(2 if isinstance(error, MappingError) else 1)
