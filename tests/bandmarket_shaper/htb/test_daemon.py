"""`bandmarket run` on a flooded link, with HTB's counters as its only source of demand."""

import os
import signal
import time

import numpy as np
import pytest

from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.tree import RESERVED
from bandmarket_shaper.regulator import Prio
from bandmarket_shaper.samples import Known
from controller.config import load
from controller.enforcement.shaping import ShapedInterface
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now
from tests.support.machine import SCRIPTS, children, wait_for
from tests.support.pools import FAST, write_config
from tests.support.shaping import ACME, LINK_MBPS

pytestmark = pytest.mark.system

PART = "10.1.0.2"
TENANTS = [
    {"id": "whole", "expected_mbps": 8, "prefixes": [ACME]},
    {"id": "part", "expected_mbps": 16, "prefixes": [PART], "max_portion": 0.5},
]
POOL = f"{FAST}[pool]\nlink_mbps = {LINK_MBPS}\n"


class Router:
    """The controller shapes the wire's own egress, so the senders are on another machine, as tenants are."""

    def __init__(self, network, folder, tenants):
        self._wire = network.wire
        network.provider.batch("ip", f"address add {PART}/24 dev uplink")
        network.wire.batch("ip", "link set lo up")
        network.wire.batch("tc", "qdisc del dev wire2 root")
        path = write_config(folder, tenants=tenants, extra=f'{POOL}[enforce.htb]\ninterface = "wire2"\n')
        self._config = load(path)
        self.process = network.start(
            "controller", *network.wire.prefix, SCRIPTS / "bandmarket", "run", "--config", path
        )
        wait_for(lambda: "shaped wire2" in self.process.output)

    def records(self, since=None):
        with existing_ledger(self._config.ledger, self._config) as ledger:
            return list(ledger.deliveries(since))

    def reserved_mbps(self):
        return self._wire.call(kernel.read, "wire2").classes[RESERVED].rate * 8e-6

    def probing(self):
        return any(found.prio == Prio.PROBED for found in self._wire.call(kernel.read, "wire2").classes.values())

    def has_committed_rates(self):
        interface = ShapedInterface(self._config.enforce.htb, self._config)
        return any(not self._wire.call(interface.needed, reservation) for reservation, _ in self.records())


def test_promises_are_kept_and_demand_is_not_forgotten_under_a_flood(network, tmp_path):
    router = Router(network, tmp_path, TENANTS)
    network.pace(ACME, 8)
    network.pace(PART, 16)
    wait_for(lambda: router.reserved_mbps() < 21)  # from here on, a flood throttles `part`
    network.flood(mbps=60)
    flooded_at = utc_now()
    time.sleep(4)
    received = {"whole": network.mbps(ACME, 8) / 8, "part": network.mbps(PART, 8) / 8}
    assert router.process.stop() == 0

    records = router.records(flooded_at)
    forecasts = np.array([reservation.mean_mbps for reservation, _ in records])
    known = [Known(delivery.known[1]) for _, delivery in records if delivery]
    print(received, forecasts.round(1).tolist(), known)
    assert min(received.values()) >= 0.93
    assert received["part"] < 1.8, "it was never throttled"
    assert (forecasts[-3:].mean(axis=0) >= 0.85 * np.array([8, 16])).all()
    assert known.count(Known.PROBED) > len(known) / 3


@pytest.mark.parametrize("end", ["kill", "freeze", "terminate", "reload without HTB"])
def test_a_probe_never_outlasts_the_controller(network, tmp_path, end):
    tenants = [{"id": "part", "expected_mbps": 8, "max_portion": 0.5, "prefixes": [ACME]}]
    router = Router(network, tmp_path, tenants)
    network.pace(ACME, 8)
    network.flood(mbps=50)
    controller = router.process.child

    def frozen_in_a_probe():
        if not router.probing():
            return False
        controller.send_signal(signal.SIGSTOP)
        time.sleep(0.1)  # for a tc that is under way
        if router.probing():
            return True
        controller.send_signal(signal.SIGCONT)
        return False

    wait_for(frozen_in_a_probe, 25)
    if end == "kill":
        # Under systemd, the processes that remain of the service get SIGTERM, or SIGABRT from the watchdog.
        for guard in children(controller.pid):
            os.kill(guard, signal.SIGTERM)
            os.kill(guard, signal.SIGABRT)
        router.process.kill()
    elif end == "terminate":
        controller.terminate()
        controller.send_signal(signal.SIGCONT)
        assert controller.wait(15) == 0
        assert router.has_committed_rates()
    elif end == "reload without HTB":
        write_config(tmp_path, tenants=tenants, extra=POOL)
        controller.send_signal(signal.SIGHUP)
        controller.send_signal(signal.SIGCONT)
        wait_for(lambda: "reloaded" in router.process.output and not children(controller.pid))
    assert wait_for(router.has_committed_rates, 10)
