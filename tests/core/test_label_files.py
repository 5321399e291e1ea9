import os
import random
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slantrt import InputError
from slantrt.core.label_files import read_label_table
from slantrt.core.labels import Label, braincolor
from slantrt.core.volume import Volume
from slantrt.imaging.nifti_out import encode_nifti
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
        ("1,first\n2,sec\0ond\n", "line 2 holds a zero byte"),
        (b"PK\x03\x04", "spreadsheet"),
        ("id,name\n1,a\n#DIV/0!,b\n3,c\n", "line 3: '#DIV/0!' is a spreadsheet's error"),
        ("#N/A,a\n2,b\n3,c\n", "line 1: '#N/A'"),
        ("1;a\n2;b\n#WERT!;c\n", "line 3: '#WERT!'"),
        ("1,a\n####,b\n3,c\n", "line 2: '####'"),
        ("name,id\na,1\n#REF!,2\n", "line 3: '#REF!'"),
        ("1 a 1 2 3 0\n #VALUE! b 1 2 3 0\n3 c 1 2 3 0\n", "line 2: '#VALUE!"),
        ("id,name\nseven,a\n2,b\n3,c\n", "line 2: expected a whole number"),
        ("l7,a\n2,b\n3,c\n", "line 1: expected a whole number"),
        ("x,Left a\n2,b\n3,c\n", "line 1: expected a whole number"),
        ('1,a\n2,"b\n3,c\n', "open quotation mark"),
        ("index,value,name\n1,5,a\n1,6,b\n", "line 3: class index 1 is repeated"),
        ("index,value,name\n1,5,a\n3,6,b\n", "lacks class 2"),
        ("index,value,name\n1,5,a\n2,6,b\n3,7,c\n", "also has class 3"),
        ("index,value,name\n1,5,a\n,6,b\n", "line 3: expected a whole number"),
        ("index,value,name\n1,5,Left a\n2,5,Right a\n", "repeated under another name"),
        ("1,48,Left a\n2,47,Right a\n", "what the numbers in column 2 mean"),
        ("1 48 Left a\n2 47 Right a\n", "what the numbers in column 2 mean"),
        (",value,name\n0,48,Left a\n1,47,Right a\n", "what the numbers in column 1 mean"),
        ("index,aseg_label,name\n1,48,Left a\n2,47,Right a\n", "in column 2 mean"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, classes=3)


@given(
    rows=st.permutations([(0, 0, "Unknown"), (1, 48, "Left a"), (2, 47, "Right a"), (3, 4, "b")]),
    headings=st.sampled_from([("index", "value", "name"), ("Class", "Label ID", "Structure")]),
    order=st.permutations(range(3)),
    sep=st.sampled_from(",;\t"),
    first=st.sampled_from([0, 1]),
)
def test_a_column_of_indices_orders_the_classes(
    tmp_path_factory, rows, headings, order, sep, first
):
    rows = [headings, *((index + first, value, name) for index, value, name in rows)]
    text = "\n".join(sep.join(str(row[i]) for i in order) for row in rows)
    table = read(tmp_path_factory.getbasetemp(), text, classes=4)
    assert table.values.tolist() == [0, 48, 47, 4]
    assert [label.side for label in table.classes] == [None, "left", "right", None]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("index value name\n1 48 Left a\n2 47 Right a\n", [0, 48, 47]),
        ("# index value name\n1 48 Left a\n2 47 Right a\n", [0, 48, 47]),
        ("#index,value,name\n1,48,Left a\n2,47,Right a\n", [0, 48, 47]),
        ("index,value,name\n1,48,Left a\n2,48,Left a\n", [0, 48, 48]),
        (",value,name\n0,47,Right a\n1,48,Left a\n", [0, 47, 48]),
        ("index\tname\n48\tLeft a\n47\tRight a\n", [0, 47, 48]),
        ("####\n47 Right a 1 2 3 0 # note\n#9 old 1 2 3 0\n48 Left a 1 2 3 0\n", [0, 47, 48]),
        ("1e+05,Left a\n47,Right a\n", [0, 47, 100000]),
        ("id,name,hemisphere\n47,a,R\n48,a,L\n", [0, 47, 48]),
    ],
)
def test_other_ways_to_number_the_rows(tmp_path, content, values):
    table = read(tmp_path, content, classes=3)
    assert table.values.tolist() == values
    assert all(one.name == ("Right a" if one.value == 47 else "Left a") for one in table.regions)


@pytest.mark.parametrize(
    ("left", "right", "region"),
    [
        ("LeftHippocampus", "RightHippocampus", "Hippocampus"),
        ("HippocampusLeft", "HippocampusRight", "Hippocampus"),
        ("CA1Left", "CA1Right", "CA1"),
        ("LEFT_PUTAMEN", "RIGHT_PUTAMEN", "PUTAMEN"),
        ("lh.x", "rh.x", "x"),
        ("ctx-lh-x", "ctx-rh-x", "ctx-x"),
        ("x_L", "x_R", "x"),
        ("x_l", "x_r", "x"),
        ("Putamen (L)", "Putamen (R)", "Putamen"),
        ("Putamen, left", "Putamen, right", "Putamen"),
        ("lPutamen", "rPutamen", "Putamen"),
        ("PutamenL", "PutamenR", "Putamen"),
        ("7Networks_LH_Vis_1", "7Networks_RH_Vis_1", "7Networks_Vis_1"),
        ("LH_L", "LH_R", "LH"),
        ("Area l, left", "Area l, right", "Area l"),
        ("Thal_PuL_L", "Thal_PuL_R", "Thal_PuL"),
    ],
)
def test_names_with_a_side(left, right, region):
    labels = Label(1, left, (0, 0, 0)), Label(2, right, (0, 0, 0))
    assert [(one.side, one.region) for one in labels] == [("left", region), ("right", region)]


@pytest.mark.parametrize("name", ["Cleft", "Bright spot", "Leftover", "L1", "rACC", "Vér", "LGN"])
def test_names_without_a_side(name):
    assert Label(1, name, (0, 0, 0)).side is None


def test_a_garbled_table_is_read_or_refused_but_never_crashes(tmp_path):
    tables = [
        b"index,value,name,r,g,b\n0,0,Unknown,0,0,0\n1,48,Left a,1,2,3\n2,47,Right a,4,5,6\n",
        b'# title\n0 0 0 0 0 0 0 "Clear"\n17 1 2 3 1 1 1 "Left a"\n53 1 2 3 1 1 1 "Right a"\n',
        "id;name;color\r\n1;é;#ff0000\r\n2;b;#00ff00\r\n".encode("utf-16"),
    ]
    pieces = [*(bytes([c]) for c in b',;\t|" #\n\r\0-.09\xff'), b"", b"9" * 5000, "²".encode()]
    chance, outcomes = random.Random(0), set()
    for _ in range(600):
        content = bytearray(chance.choice(tables))
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(content) + 1)
            content[at : at + chance.choice((0, 1, 1, 9))] = chance.choice(pieces)
        try:
            outcomes.add(len(read(tmp_path, bytes(content), classes=3)))
        except InputError as error:
            outcomes.add(str(error).startswith(str(tmp_path / "table")) and "refused")
    assert outcomes == {3, "refused"}


@pytest.mark.slow
def test_compare_prints_accents_under_an_ascii_locale(tmp_path):
    image, table = tmp_path / "a.nii.gz", tmp_path / "table.csv"
    image.write_bytes(encode_nifti(Volume(np.ones((3, 3, 3), np.uint8), np.eye(4))))
    table.write_text("1,Noyau caudé\n", "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "slantrt", "compare", image, image, "--labels", table]
    printed = subprocess.check_output(command, env=os.environ | ascii_only)
    assert "1,Noyau caudé,1.0000" in printed.decode()
