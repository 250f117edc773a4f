"""Positions as spreadsheets save them."""

import numpy as np
import pytest

import unfolded_sbl as usbl
from unfolded_sbl.io.positions import read_positions

PLANE = [[0, 0.5], [0.07, -1], [0.14, 0.025]]
LINE = [[0], [0.07], [0.14]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0.5\n0.07,-1\n0.14,2.5e-2\n", PLANE),
        ("x,y\r\n0,0.5\r\n\r\n0.07, -1\r\n,\r\n0.14,0.025", PLANE),
        ("Größe 3; Stand 2024;;\n;;\nx (m);y (m);\n0;0,5;\n0,07;-1;\n0,14;0,025;\n", PLANE),
        ('sep=,\n"x","y"\n"0","0,5"\n"0,07","-1"\n"0,14","0,025"\n', PLANE),
        ("# from savetxt\n0 0.5\n0.07   -1\n0.14 0.025\n", PLANE),
        ("0\t0,5\n0,07\t-1\n0,14\t0,025\n", PLANE),
        ("id,y,x,gain\n1,0.5,0,3\n2,-1,0.07,3\n3,0.025,0.14,3\n", PLANE),
        (",x,y\n0,0,0.5\n1,0.07,-1\n2,0.14,0.025\n", PLANE),
        ("name,x,y\nA,0,0.5\nB,0.07,-1\nC,0.14,0.025\n", PLANE),
        ("Array,2024\nx,y\n0,0.5\n0.07,-1\n0.14,0.025\n", PLANE),
        ('"0","0.5"\n"0.07","-1"\n"0.14","0.025"\n', PLANE),
        ("0\n0,07\n0,14\n", LINE),
        ("x\n0,0\n0,07\n0,14\n", LINE),
        ("Positions, measured\n0\n0.07\n0.14\n", LINE),
        ("x,y\n0,5\n1,7\n", [[0, 5], [1, 7]]),
        ("x\n0,5\n1,7\n", [[0.5], [1.7]]),
    ],
)
def test_forms(tmp_path, text, expected, encoding):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_positions(tmp_path / "p.csv")[0], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,7\n", "one number or two"),
        ("1,0.0\n2,0.07\n3,0.14\n", "may number the rows"),
        ("x,y\n0,0.5\n0.07,n/a\n", "line 3"),
        ("0,0.5\n0.07,1,2\n", "line 2"),
        ("NaN,0.5\n0.07,1\n", "line 1: 'NaN' is not"),
        ("x,y\n#DIV/0!,0.5\n0.07,1\n", "line 2"),
        ("x,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("x (mm),y (m)\n0,0.5\n", "mixes the units"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(usbl.InputError, match=message):
        read_positions(tmp_path / "p.csv")


def test_units_come_from_the_header_or_the_caller(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.ones(2) * 1j, X=np.ones((2, 3)), frequency=2e9)
    (tmp_path / "named.csv").write_text("x [mm]\n0\n70\n140\n")
    (tmp_path / "bare.csv").write_text("0\n70\n140\n")
    for options in ({"positions": tmp_path / "named.csv"}, {"positions": tmp_path / "bare.csv", "unit": "mm"}):
        np.testing.assert_allclose(usbl.read_measurement(tmp_path / "a.npz", **options).positions, LINE)
    with pytest.raises(usbl.InputError, match="check the units"):
        usbl.read_measurement(tmp_path / "a.npz", positions=tmp_path / "bare.csv")
