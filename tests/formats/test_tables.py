"""Parameter tables: the same numbers however they were saved, and a place for every fault."""

import csv
import gzip
import io
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbeim import Range, RbeimError, RbeimWarning
from rbeim.formats.tables import answer_table
from rbeim.parameters import Space

SPACE = Space({"k": (0.1, 1e7), "c": (-5, 5)})
ROWS = [[2.5, 0.25], [1250.5, -0.001]]


def product(rows):
    return [("heat", rows.prod(axis=1)), ("certified", rows[:, 0] > 3)]


@pytest.fixture
def answer(tmp_path):
    def run(content, space=SPACE, **options):
        path = tmp_path / "rows"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        out = io.StringIO()
        try:
            answer_table(path, space, product, out, **options)
        except RbeimError:
            assert out.getvalue() == ""
            raise
        return list(csv.reader(io.StringIO(out.getvalue())))

    return run


def values(result, size=2):
    return [[float(cell) for cell in row[:size]] for row in result[1:]]


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


PLAIN = "k,c\n2.5,0.25\n1250.5,-0.001\n"
SPELLINGS = {
    "plain": PLAIN,
    "no last newline": PLAIN.rstrip(),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "DOS end mark": PLAIN + "\x1a",
    **{code: PLAIN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(PLAIN.encode()),
    "German Excel": "sep=;\nk;c\n2,5;0,25\n1.250,5;-1,00E-03\n;\n",
    "French Excel": "k;c\n2,5;0,25\n1\u202f250,5;\u22120,001\n",
    "quoted commas": '"k","c"\n"2,5" ,"0,25"\n"1250,5","-0,001"\n',
    "thousands": 'k,c\n2.5,.25\n"1,250.5",-0.001\n',
    "tabs": "k\tc\n2,5\t0,25\n1250,5\t-0,001\n",
    "lined up with tabs": "k\t\tc\n2.5\t\t0.25\n1250.5\t-0.001\n",
    "spaces": "   k      c\n   2.5   0.25  \n1250.5 \t-0.001\n",
    "order and case": " C , K\n0.25, 2.5\n-0.001, 1250.5\n",
    "units in the header": "k [W/mK],c (m)\n2.5,0.25\n1250.5,-0.001\n",
    "title that names both": "Sweep of k and c\n\nc,k\n\n0.25,2.5\n,\n-0.001,1250.5\n\n",
    "comments": '# made on Monday\nk,c\n# k and c vary\n2.5,0.25\n#9,1\n# a "note\n1250.5,-0.001\n',
    "starts in column B": ",,,\n,k,c,\n,2.5,0.25,\n,1250.5,-0.001,\n",
    "two files joined": "k,c\n2.5,0.25\n\ufeffk,c\n1250.5,-0.001\n",
    "Fortran": "k c\n0.25D+01 2.5d-1\n1.2505D3 -1.0D-3\n",
    "savetxt": saved(np.savetxt, ROWS),
    "savetxt header": saved(np.savetxt, np.fliplr(ROWS), header="c k"),
    "savetxt header with commas": saved(np.savetxt, np.fliplr(ROWS), header="c,k"),
    "savetxt header with spaces": saved(np.savetxt, np.fliplr(ROWS), header="c k", delimiter=","),
    "npy": saved(np.save, ROWS),
    "npy by columns": saved(np.save, np.asfortranarray(ROWS).astype(">f8")),
    "npy records": saved(np.save, np.rec.fromarrays(np.transpose(ROWS)[::-1], names="C,k")),
    "xlsx": workbook(
        Notes=[["none"]], Runs=[["Title"], [], [None, "k", "c"], *([None, *r] for r in ROWS)]
    ),
    "xlsx with text": workbook(Runs=[["k", "c"], ["2,5", 0.25], [], [1250.5, " -0,001"]]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_result(answer, name):
    assert answer(SPELLINGS[name]) == [
        ["k", "c", "heat", "certified"],
        ["2.5", "0.25", "0.625", "False"],
        ["1250.5", "-0.001", repr(1250.5 * -0.001), "True"],
    ]


@given(
    st.lists(st.floats(-1e150, 1e150), min_size=2, max_size=2), st.sampled_from([",", ";", "\t"])
)
def test_no_digit_is_lost(tmp_path_factory, row, delimiter):
    path = tmp_path_factory.getbasetemp() / "digits.csv"
    np.savetxt(path, [row], delimiter=delimiter, header="k" + delimiter + "c", comments="")
    answer_table(path, SPACE, product, out := io.StringIO(), extrapolate=True)
    assert values(list(csv.reader(out.getvalue().splitlines())), 3) == [[*row, row[0] * row[1]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k,c\n1,2\n\n3,\n", r"line 4, column 2 \(c\): the cell is empty"),
        ("k,c\nabc,def\n1,2\n", r"line 2, column 1 \(k\): 'abc' is not a number"),
        ("k,c\n1,2\n#N/A,2\n", "line 3, column 1 .*'#N/A'"),
        ("k,c\n1_0,2\n", "'1_0' is not a number"),
        ("k,c\n10²,2\n", "is not a number"),
        ("k,c\n50%,2\n", "is not a number"),
        ("c,k\n1,2\nnan,2\n", r"line 3, column 1 \(c\): NaN"),
        ("k,c\n1,2\n1,6\n", r"line 3, column 2 \(c\): 6.0 is outside the range \[-5.0, 5.0\]"),
        ('k,c,run\n1,2,"two\nlines"\n1,6,x\n', "line 4, column 2"),
        ("k,c\n1,5,0,3\n", "line 2, column 3: the row has 4 .* decimal comma"),
        ("k;c\n1,5\n", "line 2, column 2: the row has 1"),
        ("k,c,run\n1,2,a\n1,2\n", "line 3, column 3"),
        ('k,c,run\n1,2,"a\n3,4,b\n', "line 2: a quote does not close"),
        ("k;c\n1.234;1\n", "line 2, column 1 .*ambiguous.*--decimal"),
        ("k\tc\n1,234\t1\n", "ambiguous"),
        ("k;c\n2.125;0,5\n", "ambiguous"),
        ('k,c\n"1,234",0.5\n', "ambiguous"),
        ("kk,c\n1,2\n", "line 1: no column is named 'k' .is it 'kk'"),
        ("a,b\n1,2\n", "no column is named 'k'"),
        ("# centre conductivity\n1 2\n", "no column is named 'k'"),
        ("1,x\n1,2\n", "line 1"),
        ("1\n1,2\n", "line 1"),
        ("#N/A 2\n1 2\n", "line 1"),
        ("1,2,3\n", "line 1: expected the header k,c"),
        ("0,1\n2.5,0.3\n", "column numbers as pandas"),
        ("k,c,k\n1,2,3\n", "columns 1 and 3 are both named 'k'"),
        ("", "empty"),
        (b"k,c\n1,2\n\0\0\0\0", "line 3: a zero byte"),
        (gzip.compress(PLAIN.encode())[:-9], "cannot read"),
        (b"\xd0\xcf\x11\xe0" + bytes(60), "save it as plain .xlsx"),
        (saved(np.save, np.ones((2, 3))), r"shape \(n, 2\)"),
        (saved(np.save, np.ones((2, 2)) * 1j), "complex"),
        (saved(np.save, np.array([[1, None]])), "pickled"),
        (saved(np.save, ROWS)[:-4], "cannot read"),
        (saved(np.save, [[1, 1], [1, np.inf]]), "row index 1, column 2"),
        (workbook(A=[["k", "c"], [1, 2], [1, None]]), "sheet 'A', row 3, column 2 .*empty"),
        (workbook(A=[["k", "c"], [True, 2]]), "'TRUE' is not a number"),
        (workbook(A=[["k", "c"], [1, 2], ["=A2+1", "=B2"]]), "row 3, .*never calculated"),
        (workbook(A=[["k", "c"], [1, 2]], B=[["k", "c"], [3, 4]]), "'A', 'B': choose one"),
        (workbook(A=[["k", "c"], [1, 2]])[:-50], "damaged"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_faults_name_their_place(answer, content, message):
    with pytest.raises(RbeimError, match=message):
        answer(content)


def test_options_settle_what_the_file_does_not(answer):
    assert values(answer("k;c\n1.234;1\n", decimal=",")) == [[1234, 1]]
    assert values(answer("k;c\n1.234;1\n", decimal=".")) == [[1.234, 1]]
    assert values(answer("k,c\n1,6\n", extrapolate=True)) == [[1, 6]]
    book = workbook(A=[["k", "c"], [1, 2]], B=[["k", "c"], [3, 4]])
    assert values(answer(book, sheet="B")) == [[3, 4]]
    for content, options, message in [
        (book, {"sheet": "C"}, "unknown sheet"),
        (PLAIN, {"sheet": "C"}, "not one"),
        (PLAIN, {"decimal": ","}, "with the decimal mark ','"),
        (PLAIN, {"decimal": "x"}, "must be"),
        (PLAIN, {"encoding": "base64"}, "unknown encoding"),
        ("k,c\n1,inf\n", {"extrapolate": True}, "not a finite"),
    ]:
        with pytest.raises(RbeimError, match=message):
            answer(content, **options)


def test_a_late_cell_settles_the_decimal_mark(answer):
    result = answer("k;c\n" + "1,234;1\n" * 40_000 + "2;0,5\n")
    assert values(result[:2]) == [[1.234, 1]]


def test_code_pages(answer):
    with pytest.warns(RbeimWarning, match="line 2: .* read as cp1252"):
        assert answer("k,c,run\n1,2,Müller €\n".encode("cp1252"))[1][-1] == "Müller €"
    assert answer("k,c,run\n1,2,опыт\n".encode("cp1251"), encoding="cp1251")[1][-1] == "опыт"


def test_the_result_is_utf8_in_any_locale(tmp_path):
    (tmp_path / "rows.csv").write_bytes("k,c,run\n1,2,опыт\n".encode())
    with open(tmp_path / "out.csv", "w", encoding="ascii") as out:
        answer_table(tmp_path / "rows.csv", SPACE, product, out)
    assert (tmp_path / "out.csv").read_text("utf-8").endswith(",опыт\n")


def test_rows_of_units_and_totals_are_left_out_with_a_warning(answer):
    with pytest.warns(RbeimWarning, match="line 2 was taken for a row of units"):
        assert values(answer("k,c\nW/(m K),mm\n1,2\n")) == [[1, 2]]
    with pytest.warns(RbeimWarning, match="line 4 is the total"):
        assert values(answer("run,k,c\na,1,2\nb,3,4\nTotal,4,6\n")) == [[1, 2], [3, 4]]
    assert len(answer("run,k,c\na,1,2\nTotal,4,3\n")) == 3


def test_bare_numbers_under_a_remark_are_taken_in_order_with_a_warning(answer):
    with pytest.warns(RbeimWarning, match="taken as k,c"):
        assert values(answer(saved(np.savetxt, ROWS, header="my first sweep"))) == ROWS
        assert values(answer("Exported:,2026-01-05\n# Source: lab\n1,2\n")) == [[1, 2]]


def test_vectors_one_column_and_names_that_differ_by_case(answer):
    space = Space({"k": Range(0, 9, size=2), "K": (0, 9)})
    assert values(answer("K,k[1],K[0]\n1,2,3\n", space), 3) == [[3, 2, 1]]
    single = Space({"heat flux": (0, 9)})
    for content in ["Heat flux\n1,5\n2\n", "1.5\n2\n", "heat flux,run\n1.5,a\n2,b\n"]:
        assert values(answer(content, single), 1) == [[1.5], [2]]
    assert values(answer(saved(np.save, [1.5, 2]), single), 1) == [[1.5], [2]]
    with pytest.raises(RbeimError, match="one number or two"):
        answer("1,5\n2,7\n", single)


@pytest.mark.parametrize(
    "label", ["=1+1", "+A1", "-x", "@sum", "007", "1E5", "1-2", "MAR1", "9" * 16]
)
def test_labels_that_a_spreadsheet_would_run_or_change_get_an_apostrophe(answer, label):
    assert answer(f"k,c,=run\n1,2,\t{label}\n")[1][-1] == "'" + label
    assert answer(f"k,c,=run\n1,2,{label}\n")[0][-1] == "'=run"


@pytest.mark.parametrize("label", ["run-1", "#3", "-2.5", "12", 'a, "b"\nc', "2026-01-05", ""])
def test_other_labels_pass_unchanged(answer, label):
    csv.writer(text := io.StringIO()).writerows([["run", "k", "c"], [label, 1, 2]])
    assert answer(text.getvalue())[1] == ["1.0", "2.0", "2.0", "False", label]


def test_extra_columns_never_take_the_name_of_a_result(answer):
    assert answer(",k,c,heat\n0,1,2,99\n") == [
        ["k", "c", "heat", "certified", "column_1", "input_heat"],
        ["1.0", "2.0", "2.0", "False", "0", "99"],
    ]


def test_a_table_without_rows_gives_a_header(answer):
    assert answer("k,c,run\n") == [["k", "c", "heat", "certified", "run"]]
    assert answer(saved(np.save, np.empty((0, 2)))) == [["k", "c", "heat", "certified"]]


def test_a_sheet_that_understates_its_size_is_read_whole(answer):
    source, patched = zipfile.ZipFile(io.BytesIO(workbook(A=[["k", "c"], *ROWS]))), io.BytesIO()
    with zipfile.ZipFile(patched, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b"A1:B3", b"A1:B2"))
    assert values(answer(patched.getvalue())) == ROWS


def test_standard_input_and_a_missing_file(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SPELLINGS["npy"])))
    answer_table("-", SPACE, product, out := io.StringIO())
    assert out.getvalue().splitlines()[1] == "2.5,0.25,0.625,False"
    with pytest.raises(RbeimError, match=r"cannot read .*absent"):
        answer_table(tmp_path / "absent", SPACE, product, out)


def test_quoted_lines_across_chunks_and_a_late_fault(answer):
    body = "k,c,run\n" + '1,2,"a\nb\nc"\n' * 30_000
    result = answer(body)
    assert len(result) == 30_001 and {row[-1] for row in result[1:]} == {"a\nb\nc"}
    with pytest.raises(RbeimError, match="line 90002, column 2"):
        answer(body + "1,9,x\n")


def test_memory_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("rbeim.formats.tables.records._CHUNK_CHARACTERS", 2**13)
    monkeypatch.setattr("rbeim.formats.tables.answer._RESULT_BYTES_IN_MEMORY", 2**13)
    peaks = []
    for count in (5_000, 30_000):
        np.savetxt(tmp_path / "rows.txt", SPACE.sample(count, seed=0), fmt="%.40e")
        with open(tmp_path / "out.csv", "w") as out:
            tracemalloc.start()
            answer_table(tmp_path / "rows.txt", SPACE, product, out)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        assert len((tmp_path / "out.csv").read_text().splitlines()) == count + 1
    assert peaks[1] < peaks[0] + 2**18
