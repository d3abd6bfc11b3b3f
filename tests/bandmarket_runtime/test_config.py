import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandmarket_runtime.config import Duration
from bandmarket_runtime.errors import UserError
from controller.config import load

TENANT = '[[tenant]]\nid = "acme"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pool]\nepsilom = 0.1\n" + TENANT, "pool: unknown key `epsilom` (did you mean `epsilon`?)"),
        ('[pool]\nepsilon = "1%"\n' + TENANT, "pool.epsilon: expected a number, got text"),
        ("[pool]\nepsilon = nan\n" + TENANT, "pool.epsilon: expected a number >="),
        ("[schedule]\nperiod = 600\n" + TENANT, "schedule.period: 600 is not a duration"),
        ('[schedule]\nperiod = "20s"\n' + TENANT, "deadline = 3s, lead = 30s and period = 20s"),
        (TENANT + "[[tenant]]\nexpected_mbps = 1\n", "tenant #2: missing key `id`"),
        (TENANT + "default_portion = 1.5\n", "tenant #1.default_portion: expected a number <= 1.0"),
        (TENANT + TENANT, "tenant 'acme' is listed 2 times"),
        ('[[tenant]]\nid = "a/#"\n', "'a/#' goes into MQTT topics"),
        ('[broker]\nurl = "http://x"\n' + TENANT, "broker: url must look like mqtt://"),
        ('[broker]\nlisten = "0.0.0.0:1883"\n' + TENANT, "listens on loopback only"),
        ('[http]\nlisten = "9810"\n' + TENANT, "http: '9810' is not an address"),
        ('[ledger]\nurl = "bandmarket.db"\n' + TENANT, "ledger: url must look like"),
        ("[pool\n", "not valid TOML: Expected ']' at the end of a table declaration (at line 1"),
        ('id = "acme"\n' + TENANT, "is this an agent's file?"),
        ("", "at least one [[tenant]] is needed"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause_and_place(tmp_path, text, message):
    (path := tmp_path / "c.toml").write_text(text)
    with pytest.raises(UserError) as refusal:
        load(path)
    assert str(refusal.value).startswith(f"{path}: ")
    assert message in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    text = '[[tenant]]\nid = "Müller"\nagent = "m"\n'
    (tmp_path / "clean.toml").write_text(text, encoding="utf-8")
    (tmp_path / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load(tmp_path / "windows.toml") == load(tmp_path / "clean.toml")


def test_a_legacy_code_page_is_named_rather_than_guessed(tmp_path):
    (tmp_path / "c.toml").write_bytes('[[tenant]]\nid = "Müller"\n'.encode("cp1252"))
    with pytest.raises(UserError, match="line 2 is not UTF-8"):
        load(tmp_path / "c.toml")


def test_the_ledger_lies_beside_the_file_whatever_the_working_directory(tmp_path):
    (tmp_path / "c.toml").write_text(TENANT)
    assert load(tmp_path / "c.toml").ledger.url == f"sqlite:///{tmp_path}/bandmarket.db"


@given(st.integers(0, 10**11))
def test_a_duration_reads_back_as_it_prints(milliseconds):
    duration = Duration(milliseconds=milliseconds)
    assert Duration.parse(str(duration)) == duration
