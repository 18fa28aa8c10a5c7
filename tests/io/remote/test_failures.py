"""A failed request never becomes a gap, and no secret is ever shown or saved."""

import json
import pickle
import shutil
import traceback
from itertools import product

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from samples import assert_equal

import xevmiss
from xevmiss.cli import main
from xevmiss.core.messages import hide_secrets
from xevmiss.io.remote.retries import ATTEMPTS, RequestFailed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Consolidated metadata")]

CHUNK = "/tx.zarr/tx/7.0.0"
# Each fault, and what the error says of it
PASSING = {
    429: "status 429",
    500: "status 500",
    503: "status 503",
    204: "status 204",
    "reset": "connection failed",
    "cut": "cut short",
    "short": "status 200",
    "web page": "status 200.*web page",
    "other data": "status 200",
}
SECRET = "s3cr3t%2Fvalue"


def fail(server, path, fault, times=10**6):
    server.fault = lambda asked, count: fault if asked == path and count <= times else None


@pytest.mark.parametrize("fault", PASSING)
def test_a_passing_failure_is_tried_again_and_then_named(record, server, store, fault):
    opened = xevmiss.open_record(store)
    fail(server, CHUNK, fault, times=3)
    assert_equal(opened.compute(), record)
    fail(server, CHUNK, fault)
    server.counts.clear()
    with pytest.raises(RequestFailed, match=rf"tx.zarr: the chunk tx/7.0.0 .*{PASSING[fault]}"):
        opened.compute()
    assert ATTEMPTS <= server.counts[CHUNK] <= 2 * ATTEMPTS  # aiohttp repeats a reset request once.


@pytest.mark.parametrize(
    ("fault", "status"), [(400, 400), (401, 401), (403, 403), ("redirect", 302)]
)
def test_a_refusal_stops_the_job_at_once(server, store, fault, status):
    fail(server, CHUNK, fault)
    with pytest.raises(RequestFailed, match=rf"tx/7.0.0 could not be read: status {status}"):
        xevmiss.open_record(store).compute()
    assert server.counts[CHUNK] == 1


@pytest.mark.parametrize("fault", ["short", "other data"])
@pytest.mark.parametrize("storage", [{}, {"compressors": None}, {"shards": (600, 4, 6)}])
def test_a_bad_body_is_noticed_whatever_the_codec(record, tmp_path, server, fault, storage):
    encoding = {"tx": {"chunks": (300, 4, 6), **storage}}
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=3, consolidated=False, encoding=encoding)
    opened = xevmiss.open_record(f"{server.url}/tx.zarr", select={"time": slice("2002-06", "2004")})
    fail(server, "/tx.zarr/tx/c/1/0/0", fault)
    with pytest.raises(RequestFailed, match="tx/c/1/0/0"):
        opened.compute()


def test_an_absent_chunk_is_a_gap_unless_the_whole_store_has_gone(record, tmp_path, store):
    (tmp_path / CHUNK[1:]).unlink()
    record.tx[2100:2400] = np.nan
    opened = xevmiss.open_record(store)
    assert_equal(opened.compute(), record)
    shutil.rmtree(tmp_path / "tx.zarr")
    with pytest.raises(RequestFailed, match=r"the chunk tx/\d+.0.0 is not there.*status 404"):
        opened.compute()


@pytest.mark.parametrize("version", [2, 3])
def test_metadata_and_coordinates_are_held_to_the_same(record, tmp_path, server, version):
    record.to_zarr(tmp_path / "tx.zarr", zarr_format=version)
    keys = [".zmetadata", "time/0"] if version == 2 else ["zarr.json", "time/c/0"]
    for key, fault in product(keys, [503, "short", "web page"]):
        fail(server, f"/tx.zarr/{key}", fault)
        with pytest.raises(RequestFailed, match=key):
            xevmiss.open_record(f"{server.url}/tx.zarr")


def test_a_store_may_refuse_what_it_lacks(record, tmp_path, server, store):
    server.fault = lambda path, count: None if (tmp_path / path[1:]).is_file() else 403
    assert_equal(xevmiss.open_record(store).compute(), record)


@pytest.mark.parametrize("fault", [503, "cut", "short", "web page"])
@pytest.mark.parametrize("netcdf", ["NETCDF4", "NETCDF3_64BIT"])
def test_any_request_for_a_netcdf_file_may_fail(record, tmp_path, server, fault, netcdf):
    record.to_netcdf(tmp_path / "tx.nc", format=netcdf)
    url = f"{server.url}/tx.nc"
    server.fault = lambda path, count: fault if count % 2 else None
    assert_equal(xevmiss.open_record(url).compute(), record)
    for n_good in range(server.counts["/tx.nc"] // 2):
        server.counts.clear()
        server.fault = lambda path, count, n_good=n_good: fault if count > n_good else None
        with pytest.raises(RequestFailed, match=r"tx\.nc"):
            xevmiss.open_record(url).compute()


def test_a_file_that_is_replaced_is_not_read_by_its_old_header(record, tmp_path, server):
    record.to_netcdf(tmp_path / "tx.nc")
    opened = xevmiss.open_record(f"{server.url}/tx.nc")
    (record + 1).to_netcdf(tmp_path / "tx.nc")
    with pytest.raises(RequestFailed, match="changed since it was opened"):
        opened.compute()


@pytest.mark.parametrize("fault", [403, 503, "reset"])
def test_a_folder_that_cannot_be_listed_is_not_passed_over(record, tmp_path, server, fault):
    for year in ("2001", "2002"):
        (tmp_path / year).mkdir()
        record.sel(time=year).to_netcdf(tmp_path / year / "tx.nc")
    fail(server, "/2002/", fault)
    with pytest.raises(RequestFailed, match="2002: the list of its files"):
        xevmiss.open_record(f"{server.url}/*/*.nc")


def test_a_store_that_the_user_opened_fails_too(server, store):
    table = xr.open_zarr(store, zarr_format=2).evmiss.blocks()
    for fault in (403, 429, 503, "reset", "cut", "web page"):
        fail(server, CHUNK, fault)
        with pytest.raises(Exception, match=r"403|429|503|onnect|payload|blosc|Zstd"):
            table.compute()


# Secrets


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://ann:p@ss/w0rd@host/a.nc?sig=a/b&x=1: no.", "https://host/a.nc: no."),
        ("'http://token@host:80/a@1/b.nc#key', then", "'http://host:80/a@1/b.nc', then"),
        ("http:/host/a.nc?abc would", "http:/host/a.nc would"),
        ("zip://a.nc::az://box/a.zip?sv=1&sig=2", "zip://a.nc::az://box/a.zip"),
        ("s3://bucket/tx_19??.nc. Which one? a=b", "s3://bucket/tx_19??.nc. Which one? a=b"),
    ],
)
def test_hiding_secrets(given, shown):
    assert hide_secrets(given) == shown


@pytest.mark.parametrize("fault", [403, 404, "reset", "cut"])
def test_no_secret_is_in_an_error_or_in_what_it_is_chained_to(
    record, tmp_path, server, store, fault
):
    record.to_netcdf(tmp_path / "tx.nc")
    options = {"headers": {"X-Key": SECRET}}
    for url in (store, f"{server.url}/tx.nc"):
        url = f"{url.replace('//', f'//ann:{SECRET}@')}?sig={SECRET}"
        server.fault = lambda path, count: None
        opened = xevmiss.open_record(url, storage_options=options)
        server.fault = lambda path, count: fault
        with pytest.raises(RequestFailed) as reading:
            opened.compute()
        with pytest.raises((RequestFailed, ValueError)) as opening:
            xevmiss.open_record(url, storage_options=options)
        for error in (reading.value, opening.value):
            assert "s3cr3t" not in "".join(traceback.format_exception(error))
            assert b"s3cr3t" not in pickle.dumps(error)
            while error := error.__context__:
                assert "s3cr3t" not in repr(error)


def test_no_secret_is_in_a_fit_a_report_or_the_commands_output(tmp_path, server, store):
    server.query, server.authorization = f"sig={SECRET}&se=1%3A2", f"Bearer {SECRET}"
    option = f'headers={{"Authorization": "{server.authorization}"}}'
    line = ["fit", f"{store}?{server.query}", "--storage-options", option, "--select", "lat=50:55"]
    result = CliRunner().invoke(main, [*line, "-o", str(tmp_path / "fit.nc")])
    assert result.exit_code == 0, result.output
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert fit.status.shape == (2, 6)
    assert "s3cr3t" not in result.output
    assert b"s3cr3t" not in (tmp_path / "fit.nc").read_bytes()
    for mistake in (["--variable", "tz"], ["--storage-options", SECRET], ["-o", line[1]]):
        result = CliRunner().invoke(main, [*line, *mistake])
        assert result.exit_code
        assert "s3cr3t" not in result.output
    with pytest.raises(RequestFailed, match="status 403") as refusal:
        xevmiss.read_table(line[1])
    assert "s3cr3t" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.slow
def test_a_page_names_its_url_and_its_command_or_call_with_no_secret(tmp_path, server, store):
    server.query, server.authorization = f"sig={SECRET}", f"Bearer {SECRET}"
    url, headers = f"{store}?{server.query}", {"Authorization": server.authorization}
    saved, page = tmp_path / "fit.nc", tmp_path / "fit.html"
    flags = [f"--storage-options=headers={json.dumps(headers)}", "--select", "lat=50", "-o", saved]
    for line in (["fit", url, *flags], ["report", saved, "--title", "$x$ <b>", "-o", page]):
        assert CliRunner().invoke(main, [*map(str, line)]).exit_code == 0
    pages = {"<h1>$x$ &lt;b&gt;</h1>": page.read_text("utf-8")}
    with xevmiss.open_record(url, storage_options={"headers": headers}) as record:
        fit = record.isel(lat=0, lon=0).evmiss.fit()
        pages["storage_options=..."] = fit.evmiss.report(page).read_text("utf-8")
    for words, text in pages.items():
        assert all(each in text for each in (words, store))
        assert "s3cr3t" not in text


# Going on after a failure


@pytest.mark.parametrize("name", ["tx.zarr", "tx.nc"])
def test_a_job_that_failed_goes_on_with_a_new_signature(record, tmp_path, server, store, name):
    record.to_netcdf(tmp_path / "tx.nc", encoding={"tx": {"chunksizes": (100, 4, 6)}})

    def reduce(signature, **options):
        server.n_bytes = 0
        opened = xevmiss.open_record(f"{server.url}/{name}?sig={signature}", **options)
        server.n_bytes = 0
        return opened.evmiss.blocks(checkpoint=tmp_path / "kept").compute(scheduler="sync")

    n_whole = (
        record.tx.nbytes
        if name == "tx.nc"
        else sum(path.stat().st_size for path in (tmp_path / "tx.zarr/tx").iterdir())
    )
    server.fault = lambda path, count: 403 if server.n_bytes > 0.8 * n_whole else None
    with pytest.raises(RequestFailed):
        reduce(f"first{SECRET}")
    server.fault = lambda path, count: None
    assert_equal(reduce(f"second{SECRET}"), record.evmiss.blocks())
    assert 0 < server.n_bytes < 0.55 * n_whole
    for kept in filter(lambda path: path.is_file(), (tmp_path / "kept").rglob("*")):
        assert b"s3cr3t" not in kept.read_bytes()
    # Parts of one size must not be taken for each other.
    for lat in (60, 55):
        table = reduce("third", select={"lat": [lat]})
        assert_equal(table, record.sel(lat=[lat]).evmiss.blocks())
