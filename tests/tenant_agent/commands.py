"""`bandmarket-agent` run in this process, which is much quicker than starting one."""

import logging

from click.testing import CliRunner

from tenant_agent.cli import main


def agent_command(*arguments):
    """Not for `run` or `check --connect`, which take over the process's signals."""
    handlers = list(logging.root.handlers)
    try:
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    finally:
        logging.root.handlers[:] = handlers  # `check` puts in its own, on a stream that is closed by now
