import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faintwatch.errors import InputError
from faintwatch.recordings.formats.table import convert
from tests.support.recordings import START, counts, load

X = counts(120) / 16
NAMES = ("north", "Süd", "T")
HEADER = "time (s),north,Süd,T\n"
ROWS = [f"{n / 50:.2f},{a},{b},{c}\n" for n, (a, b, c) in enumerate(X.tolist())]
PLAIN = HEADER + "".join(ROWS)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **request):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / "a.csv", **request)

    return read


def quoted(text, separator):
    return "".join(
        ",".join(f'"{cell}"' for cell in line.split(separator)) + "\n" for line in text.splitlines()
    )


def timed(name, times, x=X):
    return f"{name},a,b,c\n" + "".join(
        f"{t},{a},{b},{c}\n" for t, (a, b, c) in zip(times, x.tolist(), strict=False)
    )


SPELLINGS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": "# " + PLAIN.replace(" (s)", "_s").replace(",", "   "),
    "comma and space": PLAIN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(" (s)", "_s").replace(";", " "),
    "decimal commas in quotes": quoted(EUROPEAN, ";"),
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands": HEADER
    + "".join(f'{n / 50},"{a:,}","{b:,}","{c:,}"\n' for n, (a, b, c) in enumerate(X.tolist())),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "full width": PLAIN.replace(".", "\uff0e").replace("1", "\uff11"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": EUROPEAN.encode("cp1252"),
    "carriage returns": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "titles": "Test 7, north field,,\nRate,50,,\nGain,1,2,4\n,,,\n\n" + PLAIN,
    "units row": "time,north,Süd,T\ns,mV,mV,mV\n" + "".join(ROWS),
    "dashes for units": HEADER + ",-,-,-\n" + "".join(ROWS),
    "empty rows": HEADER + "\n,,,\n  \n".join(ROWS),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "comment and header again": HEADER + "".join([*ROWS[:50], "# restarted\n", HEADER, *ROWS[50:]]),
    "footer": PLAIN + "Total,1,2,3\nEnd of log\n",
    "index too": ",".join(["", HEADER]) + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "remarks": PLAIN.replace("\n", ",ok\n").replace("T,ok", "T,status"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_recording(read, spelling):
    recording, x = read(SPELLINGS[spelling])
    assert_array_equal(x, X)
    assert (recording.rate_hz, recording.channel_names) == (50, NAMES)


@pytest.mark.parametrize(
    ("header", "index"), [("", False), ("0,1,2\n", False), (",0,1,2\n", True), ("", True)]
)
def test_tables_without_names(read, header, index):
    rows = (f"{n + 1}," * index + ",".join(map(str, row)) + "\n" for n, row in enumerate(X.tolist()))
    content = header + "".join(rows)
    recording, x = read(content, rate_hz=3)
    assert_array_equal(x, X)
    assert recording.channel_names is None
    with pytest.raises(InputError, match="--rate"):
        read(content)


N = range(len(X))


@pytest.mark.parametrize(
    ("name", "times", "rate_hz", "start_ns"),
    [
        ("t", [n / 8 for n in N], 8, None),
        ("millis", [5000 + 4 * n for n in N], 250, None),
        ("Time [µs]", [20 * n for n in N], 50_000, None),
        ("time_s", [f"{n / 44100:.5f}" for n in N], 44_000, None),  # All that 2.7 ms of it can tell.
        ("elapsed_min", list(N), 1 / 60, None),
        ("timestamp", [f"{START.timestamp + n / 100:.2f}" for n in N], 100, START.ns),
        ("timestamp", [START.ns + 1 + n * 62_500 for n in N], 16_000, START.ns + 1),
        ("when", [(START + n / 4).isoformat() for n in N], 4, START.ns),
        ("when", [f"2024-03-05 11:00:{n / 10:06.3f}+01:00" for n in N], 10, START.ns),
        ("date,time", [f"05.03.2024,10:{n // 60:02}:{n % 60:02}" for n in N], 1, START.ns),
        ("when", [f"03/05/2024 10:{n // 60:02}:{n % 60:02} AM" for n in N], 1, None),
        ("clock", [(START + 14 * 3600 - 60 + n).strftime("%H:%M:%S") for n in N], 1, None),
    ],
)
def test_a_time_column_gives_the_rate(read, name, times, rate_hz, start_ns):
    recording, x = read(timed(name, times))
    assert_array_equal(x, X)
    assert (recording.rate_hz, recording.start_ns) == (rate_hz, start_ns)


def test_a_later_date_settles_day_and_month(read):
    recording, _ = read(timed("date", [(START + n * 7200).strftime("%d/%m/%Y %H:%M") for n in N]))
    assert (recording.rate_hz, recording.start_ns, recording.n_samples) == (1 / 7200, START.ns, len(X))


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", [10 * n for n in N]),
        ("sample", N),
        ("counter", [n % 32 for n in N]),
        ("date", [45356.5 + n / 86400 for n in N]),
    ],
)
def test_a_column_of_unknown_unit_is_no_sensor_and_gives_no_rate(read, name, times):
    assert_array_equal(read(timed(name, times), rate_hz=9)[1], X)
    with pytest.raises(InputError, match="--rate"):
        read(timed(name, times))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t,
        lambda t: t + np.random.default_rng(0).uniform(0, 0.009, len(t)),
        lambda t: np.floor(t * 10 + 1e-6) / 10,
    ],
    ids=["exact", "jitter", "coarse"],
)
def test_missing_rows_are_a_gap_and_jitter_is_not(read, monkeypatch, spoil):
    monkeypatch.setattr(convert, "_BATCH_CELLS", 4000)
    numbers = np.r_[0:1000, 1500:2700, 2800:4000]
    recording, _ = read(timed("time_s", spoil(numbers / 100).round(5), counts(len(numbers))))
    assert recording.rate_hz == 100
    spans = recording.complete_spans(0, 5000)
    assert [stop - start for start, stop in spans] == [1000, 1200, 1200]
    np.testing.assert_allclose(
        [start for start, _ in spans], [0, 1500, 2800], atol=20 if spoil(numbers / 100)[1] == 0 else 1
    )


def test_one_missing_row_is_a_gap(read):
    recording, _ = read(HEADER + "".join(ROWS[:40] + ROWS[41:]))
    assert recording.complete_spans(0, 200) == [(0, 40), (41, 120)]


@pytest.mark.parametrize("row", [0, 60])
@pytest.mark.parametrize("cell", ["", "NaN", "#N/A"])
def test_an_empty_cell_is_missing_not_zero(read, row, cell):
    rows = [*ROWS[:row], f"{row / 50},1,{cell},3\n", *ROWS[row + 1 :]]
    assert_array_equal(read(HEADER + "".join(rows))[1][row], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("row", "text", "message"),
    [
        (60, "1.2,1,about 2,3", "line 62, column 3: 'about 2'"),
        (60, '1.2,1,"2,5",3', "line 62, column 3.*decimal mark"),
        (60, "1.2,1,2_0,3", "line 62, column 3"),
        (60, "1.2,1,2", "line 62: it has 3 cells"),
        (60, "1.2,1,2,3,4", "line 62: it has 5 cells"),
        (60, "0.1,1,2,3", "line 62: the time .* goes back"),
        (60, "oops,1,2,3", "line 62: 'oops'"),
        (0, "#DIV/0!,1.5,2,3", "line 2: '#DIV/0!'"),
        (119, "2.38,1", "truncated.*line 121"),
    ],
)
def test_a_bad_row_is_named(read, row, text, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + "".join([*ROWS[:row], text + "\n", *ROWS[row + 1 :]]))


def test_thousands_or_decimals_is_not_guessed(read):
    with pytest.raises(InputError, match="decimals or thousands"):
        read("a;b\n" + "1.956;188\n-12;2.004\n" * 9, rate_hz=1)


def test_a_transposed_table(read):
    with pytest.raises(InputError, match="transposed"):
        read("\n".join(",".join(map(str, row)) for row in X.T.tolist()), rate_hz=1)


def test_a_truncated_gzip(read):
    with pytest.raises(InputError, match="truncated"):
        read(gzip.compress(timed("t", np.arange(3000) / 8, counts(3000)).encode())[:-900])


def test_one_column_with_decimal_commas_is_not_two(read):
    assert_array_equal(read("level\n" + "0,05\n-1,25\n0,5\n" * 9, rate_hz=1)[1][:3], [[0.05], [-1.25], [0.5]])


@pytest.mark.parametrize("second_start", [0, 60])
def test_consecutive_tables_whether_or_not_their_clock_restarts(tmp_path, second_start):
    (tmp_path / "log1.csv").write_text(timed("t", np.arange(60) / 8))
    (tmp_path / "log2.csv").write_text(timed("t", (second_start + np.arange(60)) / 8, X[60:]))
    assert_array_equal(load(tmp_path)[1], X)


def test_the_temporary_copy_goes_with_the_recording(read, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    recording, _ = read(PLAIN)
    assert len(list(tmp_path.iterdir())) == 2
    del recording
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_units_in_the_cells_are_named_as_the_cause(tmp_path):
    (tmp_path / "a.csv").write_text(
        "time,a,b\n" + "".join(f"{n / 10} s,{n % 7},{n % 3}\n" for n in range(50))
    )
    with pytest.raises(InputError, match=r"'time' holds text such as '0\.0 s'.*--rate"):
        load(tmp_path / "a.csv")
