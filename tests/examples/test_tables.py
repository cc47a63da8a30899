"""The examples' reader gives the clean file's numbers, or names the cause."""

import pytest
from tables import read_table

CLEAN = "date,temp,load\n2020-01-01,1.5,10\n2020-01-02,-2.25,20\n2020-01-03,3e1,30\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, needs="load"):
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "table.csv", needs)


@pytest.mark.parametrize("needs", ["load", None])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN.replace("2020-01-0", "01.01.202"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("2020-01-0", "4383"),
        ("Relevé à Zürich\n\n" + CLEAN).encode("cp1252"),
        "Load report,,\n" + CLEAN.replace("\n", "\r\n,,\r\n"),
        CLEAN.replace("\n", ",\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"'),
    ],
)
def test_files_as_people_save_them(tmp_path, content, needs):
    assert read(tmp_path, content, needs).to_dict("list") == {"temp": [1.5, -2.25, 30], "load": [10, 20, 30]}


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "empty"),
        ("date,temp,load\n", "no rows"),
        (CLEAN.replace("load", "power"), "no column named 'load'.*'power'"),
        (CLEAN.replace("temp", "load"), "two columns"),
        (CLEAN.replace("-2.25", ""), "line 3.*'temp' has no value"),
        (CLEAN.replace("-2.25", "oops"), "line 3: 'oops'"),
        (CLEAN + "2020-01-04,1\n", "line 5: 2 cells"),
        (CLEAN.replace(",20\n", ',"2,000"\n'), "thousands"),
        (CLEAN.replace("1.5", "1.5 kW").replace("-2.25", "2 kW"), "unit"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_a_fault_is_named(tmp_path, content, cause):
    with pytest.raises(SystemExit, match=cause):
        read(tmp_path, content)
