import datetime

import numpy as np
import pytest

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.readings import read_readings

NAMES = ["TC1", "wall 2"]
HISTORY = [[20.5, -3], [np.nan, 4], [1200, np.nan]]


@pytest.fixture
def read(comm, shared_path):
    def read(text, names=NAMES, encoding="utf-8", **options):
        on_root(comm, lambda: (shared_path / "a.csv").write_bytes(text.encode(encoding)))
        return read_readings(shared_path / "a.csv", names, comm, **options)

    return read


@pytest.mark.serial
@pytest.mark.parametrize(
    "text",
    [
        "TC1,wall 2\n20.5,-3\n",
        "Rig 4;;\n\nwall 2 [K];spare;tc1 (°C)\n-3;7;20,5\n",
        "TC1\twall 2\n°C\tW/m2\n20.5\t-3",
        '# TC1 "wall 2"\n20.5 -3\n',
        "wall 2,-3\nTC1,20.5\n",
        "Rig 4\nsensor;x;y;T;unit\nspare;0;0;9;K\nTC1;0,5;1;20,5;°C\nwall 2;1;1;-3;K\n",
        "id,name,noise,value,limit\n1,TC1,0.1,20.5,90\n2,wall 2,0.1,-3,90\n",
        "| sensor | T |\n|---|---|\n| TC1 | 20.5 |\n| wall 2 | -3 |\n",
    ],
)
def test_one_reading_of_each_sensor(read, text):
    times, values = read(text)
    assert times is None and values.tolist() == [[20.5, -3]]


@pytest.mark.serial
@pytest.mark.parametrize(
    "text",
    [
        "time,TC1,wall 2\n0,20.5,-3\n30,,4\n90,1200,\n",
        "Time Step,wall 2,TC1,flow-time\n3,NaN,1200,90\n2,4,n/a,30\n1,-3,20.5,0\n",
        "Zeit [s];TC1;wall 2\ns;°C;K\n0;20,5;-3\n30;-;4\n90;1.200,0;#N/A\n",
        "Scan,Time,TC1,wall 2\n1,23:59:45,20.5,-3\n2,00:00:15,9.9E+37,4\n3,00:01:15,1200\n",
        "at,TC1,wall 2\n2024-03-31T01:59:45+01:00,20.5,-3\n2024-03-31T03:00:15+02:00,,4\n"
        "2024-03-31T01:01:15Z,1200,\n",
        "Date;Time;TC1;wall 2\n29.02.2024;23:59:45,5;20,5;-3\n01.03.2024;00:00:15,5;;4\n"
        "01.03.2024;00:01:15,5;1200;\n",
        "Time\tTC1\twall 2\n1/2/24 11:59:45 AM\t20.5\t-3\n1/2/24 12:00:15 PM\t\t4\n"
        "1/2/24 12:01:15 PM\t1200\t\n",
        'time TC1 "wall 2"\n2024-01-02 10:00:00 20.5 -3\n2024-01-02 10:00:30 nan 4\n'
        "2024-01-02 10:01:30 1200 nan\n",
        "t (mm:ss),TC1,wall 2\n00:00,20.5,-3\n00:30,,4\nt (mm:ss),TC1,wall 2\n01:30,1200,\n",
        "time,0,30,90\nTC1,20.5,,1200\nwall 2,-3,4,\n",
        "sensor,10:00:00,10:00:30,10:01:30\nspare,1,2,3\nTC1,20.5,,1200\nwall 2,-3,4,\n",
        "time,sensor,T\n0,TC1,20.5\n0,wall 2,-3\n30,wall 2,4\n30,spare,1\n90,TC1,1200\n",
    ],
)
def test_readings_in_time(read, text):
    times, values = read(text)
    assert times.tolist() == [0, 30, 90]
    np.testing.assert_array_equal(values, HISTORY)


def test_every_rank_gets_the_readings_or_the_error(read):
    text = "t;101;102\n0;1,5;2\n1;101;102,5\n"
    times, values = read(text, ["102", "101"], "utf-16")
    assert (times.tolist(), values.tolist()) == ([0, 1], [[2, 1.5], [102.5, 101]])
    with pytest.raises(ValueError, match=r"a\.csv: it lacks '103'"):
        read(text, ["101", "103"])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("first", "second", "start"),
    [
        ("00:00:30", "00:01:30", "23:59:30"),
        ("2024-03-01 00:00:30", "2024-03-01 00:01:30", "23:59:30"),
        ("2024-03-01 00:00:30", "2024-03-01 00:01:30", datetime.datetime(2024, 2, 29, 23, 59, 30)),
        ("13/02/2024 10:01", "13/02/2024 10:02", "2024-02-13 10:00:00"),
        ("14-Mar-2024 10:01:00", "14-Mar-2024 10:02:00", "March 14, 2024 10:00"),
        ("100", "160", 40),
    ],
)
def test_a_start(read, first, second, start):
    assert read(f"time,A\n{first},1\n{second},2\n", ["A"], start=start)[0].tolist() == [60, 120]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "none of the sensors, which are 'TC1', 'wall 2'"),
        ("TC1,wall_2\n1,2", "lacks 'wall 2'.*spelt 'wall_2'"),
        ("TC1,1\nwall 3,2", "lacks 'wall 2'"),
        ("TC1,wall 2,TC1 (K)\n1,2,3", "2 columns for 'TC1'"),
        ("TC1,1\nwall 2,2\nTC1,3", "lines 1 and 3 both have 'TC1'"),
        ("TC1,wall 2\n", "no readings"),
        ("TC1,wall 2\n1,OPEN\n", "line 2: 'OPEN' is not a number"),
        ("TC1,wall 2\n1,#DIV/0!\n", "line 2: '#DIV/0!'"),
        ("TC1,wall 2\n1,5,2,5\n", "line 2 has 4 cells for 2 names"),
        ("TC1;wall 2\n1.234;2\n", "Pass decimal="),
        ("name,T,p\nTC1,1,2\nwall 2,3,4", "could be in 'T', 'p'"),
        ("t,TC1,wall 2\n0,1,2\n,3,4", "line 3 has no time"),
        ("t,TC1,wall 2\n0,1,2\n0,3,4", "lines 2 and 3 have different readings of 'TC1'"),
        ("t,TC1,wall 2\n0,1,2\nMean,3,4", "summary"),
        ("Time Step,TC1,wall 2\n0,1,2\n1,3,4", "no column named time"),
        ("t,TC1,wall 2\n10:00,1,2\n10:30,3,4", "hours and minutes, or minutes and seconds"),
        ("t,TC1,wall 2\n10:00:00,1,2\n18:00:00,1,2\n09:00:00,3,4", "line 4: the clock goes back"),
        ("t,TC1,wall 2\n01/02/2024 10:00,1,2\n02/02/2024 10:00,3,4", "day or the month"),
        ("t,TC1,wall 2\n2024-02-30 10:00,1,2", "no date"),
        ("Timestamp,TC1,wall 2\n45365.9996,1,2", "a spreadsheet's number for a date"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.serial
def test_bad_arguments(read):
    for options, cause in [
        ({"names": ["A", "A"]}, "More than one sensor is named 'A'"),
        ({"names": "A"}, "list of the sensors' names"),
        ({"names": ["A"], "start": "10:00:00"}, "its times are numbers"),
        ({"names": ["A"], "start": np.nan}, "start must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read("t,A\n0,1\n", **options)
