"""S3 on moto's server, and Google Cloud Storage on a stand-in. Both are on loopback."""

import traceback
import uuid

import fsspec.config
import pytest
from samples import assert_equal
from servers import GoogleHandler, serving

import xevmiss
from xevmiss.io.remote.clients import options_to_try
from xevmiss.io.remote.retries import ATTEMPTS, RequestFailed

pytestmark = pytest.mark.slow

KEYS = {"key": "made-up-key", "secret": "made-up-s3cr3t"}


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    yield f"http://127.0.0.1:{moto.get_host_and_port()[1]}"
    moto.stop()


@pytest.fixture
def folder(record, tmp_path):
    """A Zarr store with one chunk absent, and the same values in two NetCDF files."""
    folder = tmp_path / "bucket"
    record.tx[1000:2000] = float("nan")
    encoding = {"tx": {"chunks": (1000, 4, 6)}}
    record.to_zarr(folder / "tx.zarr", zarr_format=2, encoding=encoding)
    (folder / "tx.zarr/tx/1.0.0").unlink(missing_ok=True)
    record.sel(time=slice("2005")).to_netcdf(folder / "tx_1.nc")
    record.sel(time=slice("2006", None)).to_netcdf(folder / "tx_2.nc", format="NETCDF3_64BIT")
    return folder


def upload(folder, endpoint, access):
    import boto3

    keys = {"aws_access_key_id": KEYS["key"], "aws_secret_access_key": KEYS["secret"]}
    client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
    bucket = uuid.uuid4().hex
    client.create_bucket(Bucket=bucket, ACL=access)
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        key = str(file.relative_to(folder))
        client.put_object(Bucket=bucket, Key=key, Body=file.read_bytes(), ACL=access)
    return f"s3://{bucket}"


def test_which_credentials_are_tried():
    assert options_to_try("gs://a/b", {}) == [{"token": "anon"}, {}]
    assert options_to_try("s3://a/b", {}) == [{"anon": True}, {}]
    assert options_to_try("gs://a/b", {"token": "key.json"}) == [{"token": "key.json"}]
    assert options_to_try("s3://a/b", {"anon": False}) == [{"anon": False}]


def test_a_public_bucket_needs_no_options(record, folder, endpoint, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    bucket = upload(folder, endpoint, "public-read")
    for name in ("tx.zarr", "tx_?.nc"):
        assert_equal(xevmiss.open_record(f"{bucket}/{name}").compute(), record)
    with pytest.raises(ValueError, match="no such file"):
        xevmiss.open_record(f"{bucket}/tz.zarr")


def test_a_private_bucket_takes_keys_or_the_usual_credentials(
    record, folder, endpoint, monkeypatch
):
    url, options = f"{upload(folder, endpoint, 'private')}/tx.zarr", {"endpoint_url": endpoint}
    with pytest.raises(RequestFailed, match=r"status 403.*storage_options="):
        xevmiss.open_record(url, storage_options=options | {"anon": True})
    opened = xevmiss.open_record(url, storage_options=options | KEYS)
    assert_equal(opened.compute(), record)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEYS["key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", KEYS["secret"])
    assert_equal(xevmiss.open_record(url, storage_options=options).compute(), record)


@pytest.mark.parametrize("fault", [403, 503, "cut"])
def test_a_failure_in_s3_is_never_a_gap(record, folder, server, fault):
    """An object of S3 is at /bucket/key, so the faulty HTTP server can stand in."""
    options = {"endpoint_url": server.url, **KEYS}
    opened = xevmiss.open_record("s3://bucket/tx.zarr", storage_options=options)
    chunk = "/bucket/tx.zarr/tx/2.0.0"
    server.fault = lambda path, count: fault if path == chunk else None
    words = f"status {fault}" if isinstance(fault, int) else "connection failed"
    with pytest.raises(RequestFailed, match=rf"the chunk tx/2.0.0 .*{words}") as failure:
        opened.compute()
    assert "made-up" not in "".join(traceback.format_exception(failure.value))
    assert (1 if fault == 403 else ATTEMPTS) <= server.counts[chunk] <= 2 * ATTEMPTS


def test_google_cloud_storage(record, folder, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # On import, gcsfs looks there for saved tokens.
    with serving(tmp_path, GoogleHandler) as server:
        options = {"endpoint_url": server.url, "token": "anon"}
        for name in ("tx_*.nc", "tx.zarr"):
            opened = xevmiss.open_record(f"gs://bucket/{name}", storage_options=options)
            assert_equal(opened.compute(), record)
        server.fault = lambda path, count: 403 if path.endswith("tx/2.0.0") else None
        with pytest.raises(RequestFailed, match=r"gs://bucket/tx.zarr: the chunk tx/2.0.0 .*403"):
            opened.compute()
