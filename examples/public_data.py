"""Fetches the public data sets that the examples use. docs/examples.md credits them."""

import gzip
import pathlib
import tempfile
import zipfile

import pooch
from tables import TableError

GITHUB = "https://raw.githubusercontent.com"
BANKING = f"{GITHUB}/PolyAI-LDN/task-specific-datasets/57ec275d8078af65b7731c2a98be812d844a6d6b/banking_data"

# Where each file comes from, and its SHA-256 once unpacked.
SOURCES = {
    "ett/ETTh2.csv": (
        f"{GITHUB}/zhouhaoyi/ETDataset/main/ETT-small/ETTh2.csv",
        "a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b",
    ),
    "banking77/train.csv": (f"{BANKING}/train.csv", "b06e26ac675513959a63135f11b94ea7786ed02da65db93a5650d8838cbc664b"),
    "banking77/test.csv": (f"{BANKING}/test.csv", "d12d6e3bc4c3103966ae786dc435913c0c563dfa328f5a3646d0e62cfeeb474d"),
    "bike_sharing/hour.csv": (
        "https://archive.ics.uci.edu/static/public/275/bike+sharing+dataset.zip",
        "e03de4ee4ef4dc376ac6e04bf829673c6269e8eba5c60fa121640fa2f829504f",
    ),
    "m4_hourly/Hourly-train.csv": (
        f"{GITHUB}/Mcompetitions/M4-methods/master/Dataset/Train/Hourly-train.csv",
        "ea59b7783573c49077a835ab6465c7d66f1474783360f310988a9a737fbca62f",
    ),
    "sysid/dryer.dat": (
        "https://ftp.esat.kuleuven.be/pub/SISTA/data/mechanical/dryer.dat.gz",
        "adcb2f5a1d9e174d08dd49f7f037626745b5e69cbda0bc1e8dca2a7c687d4538",
    ),
    "sysid/gas_furnace.csv": (
        "https://openmv.net/file/gas-furnace.csv",
        "ce46e11490a11ac254a959d42d5858f66b3c8013a1b667e553b3d890c67e4d43",
    ),
}


def fetched(path):
    """The path, once it holds the public file that it ends with. Any other path, or one that exists, is left alone."""
    path = pathlib.Path(path)
    if path.exists() or (source := SOURCES.get("/".join(path.parts[-2:]))) is None:
        return path
    url, checksum = source
    print(f"Fetching {path} from {url}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            file = pathlib.Path(folder, path.name)
            pooch.HTTPDownloader(timeout=30)(url, str(file), None)
            file.write_bytes(_unpacked(file, url))
            if pooch.file_hash(file) != checksum:
                raise ValueError("its checksum is not that of the copy that the results here come from")
            file.replace(path)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise TableError(
            f"Cannot fetch {url}: {error}\nGet it yourself, unpack it if need be, and save it as {path.resolve()}."
        ) from None
    return path


def _unpacked(file, url):
    if url.endswith(".zip"):
        with zipfile.ZipFile(file) as archive:
            return archive.read(file.name)
    return gzip.decompress(file.read_bytes()) if url.endswith(".gz") else file.read_bytes()
