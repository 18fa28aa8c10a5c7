import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pooch
import pytest
import xarray as xr

from xevmiss import tutorial

OZONE = b"Date,Ozone,Status\n30/01/2001,66,V\n31/01/2001,No data,V\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path.rsplit("/", 1)[1])
        if self.server.offline:
            return  # hang up without a reply
        if content is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Stands in for the real host in every test, with an empty cache and no data folder."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.offline = {}, [], False
        monkeypatch.setattr(tutorial, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(tutorial, "_NASA", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("XEVMISS_DATA_DIR", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def publish(monkeypatch, server):
    """Serve made-up contents as a record's files, with checksums to match."""

    def publish(name, *contents):
        record, files = tutorial._RECORDS[name], []
        for file, content in zip(record.files, contents, strict=True):
            files.append(replace(file, sha256=hashlib.sha256(content).hexdigest()))
            server.files[file.name] = content
        monkeypatch.setitem(tutorial._RECORDS, name, replace(record, files=files))

    return publish


@pytest.fixture
def data_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(tmp_path / "data"))
    folder = tmp_path / "data" / "air" / "2025"
    folder.mkdir(parents=True)
    return folder


def test_a_file_is_downloaded_once_from_a_fixed_commit(server, publish):
    publish("plymouth_ozone", OZONE)
    first = tutorial.open_dataset("plymouth_ozone")
    np.testing.assert_array_equal(first.Ozone, [66, np.nan])
    assert "Defra" in first.attrs["acknowledgement"]
    xr.testing.assert_identical(tutorial.open_dataset("plymouth_ozone"), first)
    assert server.requests == [
        "/paulnorthrop/evmissing/82afe8aece38c7e176850a4c7b7896936dce8aad/data-raw/OzonePlymouth.csv"
    ]


def test_the_data_folder_and_its_subfolders_come_first(server, publish, data_folder):
    publish("plymouth_ozone", OZONE)
    (data_folder / "OzonePlymouth.csv").write_bytes(OZONE)
    (data_folder.parent.parent / "OzonePlymouth.csv").write_bytes(b"another file of that name")
    assert tutorial.open_dataset("plymouth_ozone").Ozone[0] == 66
    assert server.requests == []


def test_an_altered_copy_is_neither_used_nor_overwritten(server, publish, data_folder):
    publish("plymouth_ozone", OZONE)
    copy = data_folder / "OzonePlymouth.csv"
    copy.write_bytes(OZONE.replace(b"66", b"99"))
    server.offline = True
    with pytest.raises(OSError, match=r"2025.OzonePlymouth\.csv has a wrong checksum"):
        tutorial.open_dataset("plymouth_ozone")
    server.offline = False
    assert tutorial.open_dataset("plymouth_ozone").Ozone[0] == 66
    assert b"99" in copy.read_bytes()


def test_a_damaged_download_is_refused_and_not_kept(server, publish, tmp_path):
    publish("plymouth_ozone", OZONE)
    server.files["OzonePlymouth.csv"] = OZONE[:-5]
    with pytest.raises(OSError, match="came with a wrong checksum"):
        tutorial.open_dataset("plymouth_ozone")
    assert list((tmp_path / "cache").iterdir()) == []


@pytest.mark.parametrize("offline", [True, False], ids=["offline", "not found"])
def test_a_failed_download_says_which_file_to_put_where(server, publish, tmp_path, offline):
    publish("plymouth_ozone", OZONE)
    server.files, server.offline = {}, offline
    with pytest.raises(OSError, match=r"data-raw/OzonePlymouth\.csv .*XEVMISS_DATA_DIR") as caught:
        tutorial.open_dataset("plymouth_ozone")
    assert str(tmp_path / "cache") in str(caught.value)
    (tmp_path / "cache" / "OzonePlymouth.csv").write_bytes(OZONE)
    assert tutorial.open_dataset("plymouth_ozone").Ozone[0] == 66


def test_global_temperature_is_nasas_mean_of_each_whole_year(server, tmp_path):
    rows = ["Land-Ocean: Global Means", "Year,Jan,J-D,D-N", "1880,-.18,-.16,***", "1881,.2,***,***"]
    server.files["GLB.Ts+dSST.csv"] = "\n".join(rows).encode()
    anomaly = tutorial.open_dataset("global_temperature").anomaly
    assert anomaly.to_series().to_dict() == {1880: -0.16}
    assert server.requests == ["/gistemp/tabledata_v4/GLB.Ts+dSST.csv"]
    (tmp_path / "cache" / "GLB.Ts+dSST.csv").write_text("<html>\nDown for repairs\n</html>")
    with pytest.raises(OSError, match="is not NASA's table"):
        tutorial.open_dataset("global_temperature")


def test_the_extract_of_global_temperature_needs_no_download(monkeypatch, server, data):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(data))
    anomaly = tutorial.open_dataset("global_temperature").anomaly
    assert anomaly.year[[0, -1]].values.tolist() == [1880, 2024]
    assert anomaly.sel(year=slice(1951, 1980)).mean() == pytest.approx(0, abs=0.01)
    assert server.requests == []


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match=r"'brest'.*'plymouth_ozone', 'brest_surges'.*'ahccd'"):
        tutorial.open_dataset("brest")


def test_surges_count_both_ends_of_an_outage_as_missing(publish):
    events = b"date;surge\n1851-03-01;40.5\n1851-05-01;31\n1853-06-01;52\n"
    gaps = b"start;end;comment\n1851-12-30;1853-01-01;\n1853-12-31;1855-01-01\n"
    publish("brest_surges", events, gaps)
    table = tutorial.open_dataset("brest_surges")
    assert table.time.dt.year.values.tolist() == [1851, 1852, 1853]
    np.testing.assert_array_equal(table.maximum, [40.5, np.nan, 52])
    assert table.n_observed.values.tolist() == [363, 0, 363]
    assert table.n_possible.values.tolist() == [365, 366, 365]


def test_real_surges_equal_the_authors_block_table(monkeypatch, data):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(data))
    table = tutorial.open_dataset("brest_surges")
    expected = pd.read_csv(data / "case_studies" / "brest_surge_maxima.csv")
    assert list(table.data_vars) == ["maximum", "n_observed", "n_possible"]
    np.testing.assert_array_equal(table.time.dt.year, expected.year)
    for name in table.data_vars:
        np.testing.assert_array_equal(table[name], expected[name])


@pytest.mark.parametrize(
    ("name", "variables", "years"),
    [
        ("plymouth_ozone", {"Ozone"}, [1997, 2025]),
        ("eobs_tx", {"tx"}, [1950, 2016]),
        ("eobs_rr", {"rr"}, [1950, 2016]),
        ("ahccd", {"tasmax", "pr"}, [1950, 2013]),
    ],
)
def test_real_files_download_with_their_checksums(server, data, name, variables, years):
    (file,) = tutorial._RECORDS[name].files
    server.files[file.name] = next(data.rglob(file.name)).read_bytes()
    record = tutorial.open_dataset(name)
    assert set(record.data_vars) == variables
    assert record.time.dt.year.values[[0, -1]].tolist() == years
