"""Fetching, from a server on loopback."""

import functools
import gzip
import hashlib
import http.server
import threading
import zipfile

import public_data
import pytest

CONTENT = b"a,b\n1,2\n"


@pytest.fixture
def source(tmp_path, monkeypatch):
    """Makes a file on the server the only source, that of set/table.csv."""
    (served := tmp_path / "served").mkdir()
    for name, content in (("plain.csv", CONTENT), ("packed.gz", gzip.compress(CONTENT)), ("changed.csv", CONTENT * 2)):
        (served / name).write_bytes(content)
    with zipfile.ZipFile(served / "packed.zip", "w") as archive:
        archive.writestr("table.csv", CONTENT)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        address, checksum = f"http://127.0.0.1:{server.server_port}", hashlib.sha256(CONTENT).hexdigest()
        yield lambda name: monkeypatch.setattr(
            public_data, "SOURCES", {"set/table.csv": (f"{address}/{name}", checksum)}
        )
        server.shutdown()


@pytest.mark.parametrize("name", ["plain.csv", "packed.gz", "packed.zip"])
def test_a_missing_file_is_fetched_once(source, tmp_path, name):
    for each in (name, "absent.csv"):
        source(each)
        assert public_data.fetched(tmp_path / "data/set/table.csv").read_bytes() == CONTENT
    assert not public_data.fetched(tmp_path / "own.csv").exists()


@pytest.mark.parametrize("name, cause", [("changed.csv", "checksum"), ("absent.csv", "404")])
def test_a_failure_says_where_to_put_the_file_and_leaves_nothing(source, tmp_path, name, cause):
    source(name)
    with pytest.raises(SystemExit, match=rf"(?s){cause}.*save it as .*table\.csv"):
        public_data.fetched(tmp_path / "set/table.csv")
    assert not list((tmp_path / "set").iterdir())


def test_the_checksums_are_those_of_the_data(data):
    for name, (_, checksum) in public_data.SOURCES.items():
        assert hashlib.sha256((data / name).read_bytes()).hexdigest() == checksum
