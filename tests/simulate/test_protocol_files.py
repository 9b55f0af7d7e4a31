import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.simulate.protocol_files import read_protocol

TABLE = "bval x y z te\n0 0 0 0 0.06\n700 0.6 0.8 0 0.06\n1400 0 1 0 0.11\n"


@pytest.mark.parametrize(
    "text",
    [
        f"# {TABLE}",
        f"# te in s\n#{TABLE}# the end",
        f"Protocol 2 of the study\n\n{TABLE}",
        TABLE.replace(".", ","),
        TABLE.replace(".", ",").replace(" ", ";"),
        f"```\n{TABLE}```\n",
        "| bval |x|y|z|te|\n|--|-|-|-|-:|\n|0|0|0|0|.06|\n|700|1|0|0|.06|\n|1400|0|1|0|.11|",
        ",bval,x,y,z,te\n0,0,0,0,0,0.06\n1,700,1,0,0,0.06\n2,1400,0,1,0,0.11\n",
        'b-value,gx,gy,gz,TE,TI\n0,0,0,0,"0,06",\n700,1,0,0,"0,06",\n1400,0,1,0,"0,11",\n,,,,,',
        "b [ms/µm²];x;y;z;EchoTime (ms)\n0;0;0;0;60\n0,7;1;0;0;60\n1,4;0;1;0;110\n",
        "bval\tx\ty\tz\tte\ns/mm^2\t\t\t\tms\n0 0 0 0 60\n700 1 0 0 60\n1400 0 1 0 110\n",
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, text):
    (tmp_path / "a").write_text(text)
    read = read_protocol(str(tmp_path / "a"), [])
    np.testing.assert_allclose([read.b, read.te], [[0, 0.7, 1.4], [0.06, 0.06, 0.11]])


@pytest.mark.parametrize(
    ("new", "cause"),
    [("#N/A", "line 4 has '#N/A'"), ("#WERT!", "line 4"), ("1.400", "decimals or thousands")],
)
def test_no_volume_is_lost_or_misread(tmp_path, new, cause):
    (tmp_path / "a").write_text(TABLE.replace("1400", new))
    with pytest.raises(InputError, match=cause):
        read_protocol(str(tmp_path / "a"), [])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1400,0", "1 400,", "line 4 has '1 400' for bval"),
        ("0.8", "", "line 3 has an empty cell for y"),
        ("1400", "1,400", "no thousands sign"),
        ("1400", "-1400", "line 4 has -1400 for bval"),
        ("1400", "NaN", "line 4 has 'NaN' for bval"),
        ("0.11\n", "0.11\nTotal: 3", "Remove the text 'Total:'"),
        ("te", "te (min)", "te has the unit 'min'"),
        ("te", "b", "two columns for bval"),
        ("z", "ti", "lacks columns: z"),
        ("bval,x,y,z,te\n", "", "no header"),
        ("bval", "PK\x03\x04\x14\x00", "as CSV"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, old, new, cause):
    (tmp_path / "a").write_text(TABLE.replace(" ", ",").replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_protocol(str(tmp_path / "a"), [])
