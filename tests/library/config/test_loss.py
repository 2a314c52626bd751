import pickle

import pytest

from qkdpost import InputError, read_config
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.loss import MOST_ROWS
from qkdpost.config.writer import config_text
from support import CONFIG_TEXT, make_config

ROWS = ((0, 40.5), (90, 30), (180, 41))


@pytest.fixture
def loss_in(tmp_path):
    def read(text):
        (tmp_path / "pass.csv").write_text(text, encoding="utf-8")
        return ChannelSettings(loss_db=str(tmp_path / "pass.csv")).loss_db

    return read


@pytest.mark.parametrize("typed", [30.5, -30.5, "30,5", "−30.5 dB"])
def test_a_steady_loss_has_either_sign(typed):
    assert ChannelSettings(loss_db=typed).loss_db == 30.5


@pytest.mark.parametrize(
    "text",
    [
        "time_s,loss_db\n0,40.5\n90,30\n180,41",
        "My pass\nTime (min);Elevation;Attenuation (dB)\n0;10;40,500\n1,5;80;30\n3;10;41\n",
        "Time (ms)\tTransmittance [dB]\n0\t-40.5\n90000\t-30\n180000\t-41\n",
        "t,loss\n3 min,41 dB\n90 s,30 dB\n0,40.5 dB\n",
        "UTC,Total loss (dB)\n00:00:00,40.5\n0:01:30,30\n00:03:00.0,41\n",
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(loss_in, text):
    assert loss_in(text) == ROWS


def test_dates_carry_a_pass_over_midnight(loss_in):
    first, last = loss_in("time,loss_db\n2025-02-28T23:59:00Z,40\n2025-03-01 00:01:00.5,30\n")
    assert last[0] - first[0] == 120.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,loss_db\n0,40\n", "at least 2 rows"),
        ("time,loss_db\n0,40\n5,30\n5,31\n", "line 4: time = '5': must rise"),
        ("time,loss_db\n23:59:00,40\n00:01:00,30\n", "line 3: .* must rise"),
        ("time,loss_db\n0,40\n5,-30\n", "line 3: .* the sign of the 40 dB"),
        ("time,loss_db\n0,40\n5,\n", "line 3: loss_db is empty"),
        ("time,loss_db\n0,40\n5,1001\n", "at most 1000 dB"),
        ("time,loss_db\n0,40%\n5,30%\n", "not a percentage"),
        ("time,loss\n0,0.999\n5,0.99\n", "a share of the light"),
        ("time,loss_db,total_loss_db\n0,40,50\n5,30,40\n", "could both be loss_db"),
        ("time_s,loss (%)\n0,40\n5,30\n", "is in per cent"),
        ("Time (h),loss_db\n0,40\n5,30\n", "needs a header"),
        ("time,loss_db\n1/2/25 10:00,40\n1/2/25 10:01,30\n", "or a time such as"),
    ],
)
def test_a_doubtful_table_is_refused(loss_in, text, message):
    with pytest.raises(InputError, match=message):
        loss_in(text)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (True, "must be a number"),
        ("3..0", "must be a number"),
        (-1001, "at most 1000 dB"),
        ([40, 30], "pairs of seconds and dB"),
        ([[0, 40], [0, 30]], "pair 2: 0 s must rise"),
        ("absent.csv", "absent.csv': cannot be read"),
        ([[n, 30] for n in range(MOST_ROWS + 1)], "up to 20,000 rows"),
    ],
)
def test_a_bad_value_is_refused(typed, message):
    with pytest.raises(InputError, match=f"loss_db = .*{message}"):
        ChannelSettings(loss_db=typed)


def test_a_file_is_found_beside_its_config_and_then_no_longer_needed(tmp_path):
    path, table = tmp_path / "link.toml", tmp_path / "pass.csv"
    table.write_text("time_s,loss_db\n0,40.5\n90,30\n180,41\n")
    path.write_text(CONFIG_TEXT + '[channel]\nloss_db = "pass.csv"\n')
    config = read_config(path)
    table.unlink()
    path.write_text(config_text(config))
    assert read_config(path) == pickle.loads(pickle.dumps(config)) == config
    assert config.channel.loss_db == ROWS


def test_the_longest_table_fits_a_config():
    rows = [[-1e6 - n / 3, 100 + 1 / 3] for n in range(MOST_ROWS)]
    assert len(config_text(make_config(channel={"loss_db": rows}))) < 0.9 * 2**20
