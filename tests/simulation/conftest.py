import contextlib
import gc

import pytest

from controller.ledger.settings import LedgerSettings
from tests.simulation.processes import Disk


@pytest.fixture(scope="package", autouse=True)
def _rare_collections():
    """A schedule makes many short-lived objects, which are not worth a collection for every 700."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000)
    yield
    gc.set_threshold(*thresholds)


@pytest.fixture(scope="package")
def disk(tmp_path_factory):
    file = tmp_path_factory.mktemp("simulation") / "ledger.db"
    with contextlib.closing(Disk(LedgerSettings(url=f"sqlite:///{file}"))) as disk:
        yield disk
