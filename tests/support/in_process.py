"""The command, run in this process, for tests that would spend their time starting Python."""

from click.testing import CliRunner

from qkdpost_services.cli import main


def run(*arguments, code=0):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done
