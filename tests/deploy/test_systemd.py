import os
import re
import shlex
import signal
import socket
import subprocess

import pytest

from tests.support.machine import PATIENCE_SECONDS, ROOT, SCRIPTS, Process, command, free_port, program, wait_for


@pytest.mark.parametrize(("name", "htb"), [("bandmarket", False), ("bandmarket", True), ("bandmarket-agent", False)])
def test_a_unit_verifies_and_is_hardened(tmp_path, name, htb):
    text = (ROOT / f"deploy/systemd/{name}.service").read_text()
    (unit := tmp_path / f"{name}.service").write_text(text.replace(f"/opt/{name}/bin", str(SCRIPTS)))
    if htb:
        (drop_ins := tmp_path / f"{name}.service.d").mkdir()
        (drop_ins / "htb.conf").write_text((ROOT / "deploy/systemd/htb.conf").read_text())

    def analyze(*arguments):
        return subprocess.run([program("systemd-analyze"), *arguments, unit], capture_output=True, text=True)

    verified, security = analyze("verify"), analyze("security", "--offline=true").stdout
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert float(re.search(r"exposure level for .*: ([\d.]+)", security)[1]) < 2.5
    assert ("Service has network configuration privileges" in security) == htb


@pytest.mark.parametrize("name", ["bandmarket", "bandmarket-agent"])
def test_a_daemon_notifies_systemd_and_finds_its_credentials(tmp_path, name):
    signing_in = f'url = "mqtt://127.0.0.1:{free_port()}"\nusername = "me"\npassword_file = "broker.password"'
    top = 'http.listen = "127.0.0.1:0"' if name == "bandmarket" else 'id = "acme"'
    (path := tmp_path / "c.toml").write_text(f'{top}\n[broker]\n{signing_in}\n[[tenant]]\nid = "acme"')
    (credentials := tmp_path / "credentials").mkdir()
    (credentials / "broker.password").write_text("s3cret")
    assert "broker.password: No such file" in command(name, "check", "--config", path).stderr

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0bandmarket-test-{os.getpid()}")
        manager.settimeout(PATIENCE_SECONDS)
        variables = {"NOTIFY_SOCKET": f"@bandmarket-test-{os.getpid()}", "WATCHDOG_USEC": "300000"}
        variables["CREDENTIALS_DIRECTORY"] = str(credentials)

        def next_change():
            return next(state for state in iter(lambda: manager.recv(100), None) if state != b"WATCHDOG=1")

        with Process(tmp_path / "log", SCRIPTS / name, "run", "--config", path, env=os.environ | variables) as daemon:
            assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            daemon.child.send_signal(signal.SIGHUP)
            assert [next_change(), next_change()] == [b"RELOADING=1", b"READY=1"]
            daemon.child.terminate()
            assert next_change() == b"STOPPING=1"
            assert daemon.child.wait() == 0


@pytest.mark.parametrize("name", ["bandmarket", "bandmarket-agent"])
def test_the_units_reload_fails_when_the_daemon_refuses_the_file(tmp_path, name):
    """Runs ExecReload as systemd would, with the variables that the unit gives it."""
    unit = (ROOT / f"deploy/systemd/{name}.service").read_text().replace(f"/opt/{name}/bin", str(SCRIPTS))
    variables = os.environ | ({"RUNTIME_DIRECTORY": str(tmp_path)} if "\nRuntimeDirectory=" in unit else {})
    top = 'http.listen = "127.0.0.1:0"' if name == "bandmarket" else 'id = "acme"'
    good = f'{top}\n[broker]\nurl = "mqtt://127.0.0.1:{free_port()}"\n[[tenant]]\nid = "acme"\n'
    (path := tmp_path / "c.toml").write_text(good)
    with Process(tmp_path / "log", SCRIPTS / name, "run", "--config", path, env=variables) as daemon:
        wait_for(lambda: "cannot connect" in daemon.output)
        line = re.search("^ExecReload=(.*)", unit, re.MULTILINE)[1].replace("$MAINPID", str(daemon.child.pid))
        for text, refusal in (
            (good + "tpyo = 1", "unknown key `tpyo`"),
            (good.replace("mqtt://", "mqtt://me@"), "a change of `broker` needs a restart"),  # `check` would pass it
            (good + '[[tenant]]\nid = "bolt"', ""),
        ):
            path.write_text(text)
            result = subprocess.run(shlex.split(line), env=variables, capture_output=True, text=True)
            assert result.returncode == bool(refusal)
            assert refusal in result.stderr
        assert "2 tenants" in daemon.output
