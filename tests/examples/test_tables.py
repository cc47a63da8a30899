"""The examples' reader gives the clean file's numbers, or names the cause."""

import pytest
from tables import read_table

CLEAN = "date,temp,load\n2020-01-01,1.5,10\n2020-01-02,-2.25,20\n2020-01-03,3e1,30\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, needs="load", **options):
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "table.csv", needs, **options)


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
        CLEAN + "Total,29.25,60\nMean:,9.75,20\n",
        CLEAN.replace("load\n", "load\n,°C,kW\n"),
        "# a comment\n" + CLEAN,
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


@pytest.mark.parametrize("mark", ["", "NA", "#N/A", "#DIV/0!", "-200"])
def test_gaps_are_counted_in_any_column(tmp_path, capsys, mark):
    frame = read(tmp_path, f"temp,load\n{mark},1\n2.5,{mark}\n3,4\n", missing=[-200])
    assert frame.fillna(0).to_dict("list") == {"temp": [0, 2.5, 3], "load": [1, 0, 4]}
    assert "{'temp': 1, 'load': 1}" in capsys.readouterr().out


def test_a_code_for_a_missing_value_is_pointed_out(tmp_path, capsys):
    read(tmp_path, "temp,load\n" + "".join(f"{k % 13},{-200 if k % 5 == 0 else k % 13}\n" for k in range(50)))
    assert capsys.readouterr().out.count('--missing "[-200]"') == 1


def test_dropped_columns_are_not_read_and_a_file_with_no_header_is_numbered(tmp_path):
    assert list(read(tmp_path, CLEAN.replace("-2.25", "oops"), drop=["temp"])) == ["load"]
    for needs in ("3", None):
        assert read(tmp_path, CLEAN.partition("\n")[2], needs).to_dict("list") == {
            "2": [1.5, -2.25, 30],
            "3": [10, 20, 30],
        }
    assert len(read(tmp_path, CLEAN.replace("temp,load", "0,1"), None)) == 3
