import asyncio
import contextlib
import gc
import logging
import os
from pathlib import Path

import pytest
import pytest_asyncio
from hypothesis import settings

from bandmarket_runtime import logs
from tests.support import skips
from tests.support.postgres import running_postgres
from tests.support.servers import Mosquitto

# As the commands do, and before numpy is imported: more threads only spin, on cores that the other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays for good, so the garbage collector is spared from walking through it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """The tests in this very folder wait for real periods. They go first, so that the others can run meanwhile."""
    here = Path(__file__).parent
    items.sort(key=lambda item: item.path.parent != here)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    """As the outermost wrapper, this writes after pytest's own summary."""
    result = yield
    terminal = session.config.pluginmanager.get_plugin("terminalreporter")
    if terminal and not hasattr(session.config, "workerinput"):
        terminal.write_line(skips.closing_line([report.longrepr[2] for report in terminal.stats.get("skipped", [])]))
    return result


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def ledger_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/ledger.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture(autouse=True)
def log_levels_restored():
    """A command that runs in this process sets the root's level and ours, which would hide lines from later tests."""
    loggers = [logging.getLogger(name) for name in (None, *logs._OURS, "bandmarket_protocol.connection")]
    levels = [logger.level for logger in loggers]
    handlers = logging.getLogger().handlers[:]
    yield
    # It also adds a handler, whose stream closes with the command.
    logging.getLogger().handlers = [
        each for each in logging.getLogger().handlers if each in handlers or type(each) is not logging.StreamHandler
    ]
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


@pytest.fixture(autouse=True)
def no_leaked_tasks(request):
    """Fails an asynchronous test that leaves a task running.

    An automatic fixture is set up before the test's own, so it is torn down after them.
    """
    if pytest_asyncio.is_async_test(request.node):
        loop_scope = request.node.get_closest_marker("asyncio").kwargs.get("loop_scope", "function")
        request.getfixturevalue(f"watched_{loop_scope}_loop")


@contextlib.asynccontextmanager
async def tasks_end():
    # On a module's loop, its wider fixtures (a browser) have tasks that rightly outlive the test.
    earlier = asyncio.all_tasks()
    yield
    # A task that was just cancelled, or whose socket was just closed, needs some turns of the loop to end.
    left = asyncio.all_tasks() - earlier - {asyncio.current_task()}
    if left:
        await asyncio.wait(left, timeout=2)
    leaked = asyncio.all_tasks() - earlier - {asyncio.current_task()}
    assert not leaked, f"the test left tasks running: {leaked}"


@pytest_asyncio.fixture(loop_scope="function")
async def watched_function_loop():
    async with tasks_end():
        yield


@pytest_asyncio.fixture(loop_scope="module")
async def watched_module_loop():
    async with tasks_end():
        yield
