import json
import os
from pathlib import Path

import numpy as np
import pytest

from dgjax import problems
from dgjax.problems._real import Source, load

SOURCE = Source("table.csv", (3, 3), 2, classes=(2, 4), categories=("M", "F"))
TABLE = "M,1,2\nF,2,4\nF,?,2\nM,3,4"


def load_bytes(folder, content):
    (folder / SOURCE.file).write_bytes(content)
    return load(folder, SOURCE)


def test_real_problems_reproduce_the_published_values():
    path = Path(os.environ.get("DGJAX_DATA", ""), "reference.json")
    if not path.is_file():
        pytest.skip("needs the data and its reference.json in DGJAX_DATA")
    for problem, known in zip(problems.real(), json.loads(path.read_text()), strict=True):
        assert problem.name == f"{known['data']}/{known['loss']}"
        assert problem.optimum == pytest.approx(known["exact_f"], abs=1e-10)
        assert problem.fun(problem.x0, *problem.args) == pytest.approx(known["f_start"], rel=1e-12)
        # The authors' energy values match their own points less closely.
        tolerance = 3e-6 if known["data"] == "energy" else 1e-11
        value = problem.fun(np.array(known["published_x"]), *problem.args)
        assert value == pytest.approx(known["published_f"], abs=tolerance)


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n").encode(),
        TABLE.replace("\n", ",,\r\r\n").encode(),
        f"\nsex,size,class\n\n{TABLE}\n,,\n \n".encode(),
        TABLE.replace(",", " , ").replace("3", '"3"').lower().encode(),
        TABLE.replace(",", ";").replace("3", "3,0").encode(),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", "   ").replace("\n", " \n ").encode(),
        f"Größen, Stand 2026\nsex,size,class\n{TABLE}".encode("latin-1"),
        ("sep=;\n" + TABLE.replace(",", ";")).encode(),
    ],
)
def test_every_way_of_saving_a_table_gives_the_same_data(tmp_path, content):
    A, b, labels = load_bytes(tmp_path, content)
    third = np.sqrt(1 / 3)
    one_hot = np.array([third, -2 * third, third])
    np.testing.assert_allclose(A, np.column_stack([one_hot, -one_hot, [-1, 0, 1]]))
    np.testing.assert_allclose(b, [-2 * third, third, third])
    assert labels.tolist() == [-1, 1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "3 complete rows of 3 values, found 0"),
        (TABLE + "\nM,5,2", "3 complete rows of 3 values, found 4"),
        (TABLE.replace("M,1", "M,1,1"), "line 1: expected 3 values, found 4"),
        (TABLE.replace(",", ";").replace("1", "1.5").replace("3", "3,5"), "one decimal mark"),
        (TABLE.replace("M,1", "M,nan"), "line 1: found 'nan'"),
        (TABLE.replace("F,2", "F,"), "line 2: found ''"),
        (TABLE.replace("M,3", "X,3"), "line 4: found 'X'.*M, F"),
        (TABLE.replace("4", "1"), "must hold the classes"),
        (TABLE.replace("F", "M"), "constant"),
        ("é" + TABLE, "line 1: found"),
    ],
)
def test_a_wrong_table_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load_bytes(tmp_path, content.encode("latin-1"))


def test_missing_data_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.delenv("DGJAX_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match="Set DGJAX_DATA"):
        problems.real()
    with pytest.raises(FileNotFoundError, match="lacks housing"):
        problems.real(tmp_path)
