import pytest
from hypothesis import given
from hypothesis import strategies as st

from slantrt import InputError
from slantrt.core.label_files import read_label_table
from slantrt.core.labels import braincolor
from slantrt.report.colours import bids_table, colour_tables
from tests.support.shared import shared

NAMES = {17: "Hippocampe gauche é", 53: "Right-Hippocampus", 1035: "3rd area"}
FORMS = {
    "plain": "{value}{sep}{name}",
    "name first": "{name}{sep}{value}",
    "quoted": '"{value}"{sep}"{name}"',
    "spaced": " {value} {sep} {name} ",
    "float": "{value}.0{sep}{name}{sep}{sep}",
}


def read(folder, content, classes=None):
    (folder / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_label_table(folder / "table", classes)


@given(
    form=st.sampled_from(sorted(FORMS)),
    sep=st.sampled_from(",;\t|"),
    top=st.sampled_from(["", "My atlas\n\n", "# made in 2020\n", "sep=;\n"]),
    header=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
)
def test_tables_as_people_save_them(tmp_path_factory, form, sep, top, header, newline, encoding):
    rows = [FORMS[form].format(value=value, name=name, sep=sep) for value, name in NAMES.items()]
    rows = [FORMS[form].replace(".0", "").format(value="ID", name="Name", sep=sep)] * header + rows
    text = (top + "\n".join(rows) + "\n").replace("\n", newline)
    table = read(tmp_path_factory.getbasetemp(), text.encode(encoding), classes=4)
    assert {label.value: label.name for label in table.regions} == NAMES


def test_every_table_that_we_write_reads_back(tmp_path):
    expected = [(label.value, label.name, label.colour) for label in braincolor().regions]
    for content in (*colour_tables(braincolor()).values(), bids_table(braincolor())):
        found = read(tmp_path, content).regions
        assert [(one.value, one.name.replace("_", " "), one.colour) for one in found] == expected


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("reference/slant-run/BrainColorLUT.txt", 4, "3rd"),
        ("reference/slant-run/test_volume_label_volumes.txt", 47, "Right Hippocampus"),
        ("data/highres3dnet/labels.ctbl", 12, "Pons"),
    ],
)
def test_published_tables(name, value, expected):
    names = {label.value: label.name for label in read_label_table(shared(name)).regions}
    assert names[value].startswith(expected)


def test_slicers_csv_has_its_colours_in_named_columns(tmp_path):
    text = "LabelValue,Name,Color_R,Color_G,Color_B,Color_A\n5,left thing,1,2,3,255\n"
    (label,) = read(tmp_path, text).regions
    assert (label.value, label.colour, label.side, label.region) == (5, (1, 2, 3), "left", "thing")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,a\n1,b\n", "line 2: label 1 is repeated"),
        ("1,a\n2.5,b\n", "line 2: expected a whole number"),
        ("1,a\n2,\n", "line 2"),
        ("id,name,r,g,b\n,a,1,2,3\n2,b,4,5,6\n", "line 2"),
        ("1,\u00e9\n".encode() + b"2,\xe9\n", "line 2 is in an unknown encoding"),
        ("1,a\n-2,b\n", "outside"),
        ("2,b\n3,c\n4,d\n6,e\n", "has 5 labels"),
        ("nothing here\n", "no rows"),
        ("1,\u0433\u0438\u043f\u043f\n".encode("cp1251"), "unknown encoding"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, classes=3)
