"""Attributes from paths and sheets, their views, and choosing recordings by them."""

import json
from pathlib import Path

import pandas as pd
import pytest

import edf2arrow as ea
from edf2arrow.batch.path_fields import PathFields
from edf2arrow.cli.opening import open_many
from edf2arrow.sql.attributes_view import ids_where
from helpers import lake_of
from makers import night

FIELDS = "{diagnosis}/**/{subject}_*"
PEOPLE = "subject,age,weight,code\n01,34,70.5,007\n02,n/a,81,12\n10,61,,13\n"
IDS = ["ill__a__02_1", "ill__a__10_1", "well__01_1", "well__01_2"]


@pytest.fixture(autouse=True)
def corpus(in_scratch_folder):
    for id in IDS:
        path = Path("corpus", *f"{id}.edf".split("__"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(night())
    Path("people.csv").write_text(PEOPLE)


def archive(sheet=PEOPLE, fields=FIELDS, source="corpus"):
    if isinstance(sheet, str):
        Path("people.csv").write_text(sheet)
        sheet = "people.csv"
    return ea.open_archive(source, attributes=sheet, path_fields=fields)


@pytest.fixture(params=["corpus", "lake"])
def source(request):
    if request.param == "lake":
        lake_of("corpus", "lake", attributes="people.csv", path_fields=FIELDS)
        return ["lake"]
    return ["corpus", "--attributes", "people.csv", "--path-fields", FIELDS]


@pytest.mark.parametrize(
    ("pattern", "path", "expected"),
    [
        ("{a}/**/{b}_*", "x/y/z/s1_t_0.edf", {"a": "x", "b": "s1"}),
        ("{a}/**/{b}_*", "s1_t.edf", None),
        ("{a}", "x/y.edf", None),
        ("*-{a}", "mesa-sleep-0001.edf.gz", {"a": "0001"}),
        ("{a}.edf", "x.edf.gz", {"a": "x"}),
        ("SC4{Subject}?E0*", "SC4011E0-PSG.edf", {"subject": "01"}),
        ("{a}/{a}_*", "x/y_1.edf", None),
        ("(1)+/{a}", "(1)+/x.edf", {"a": "x"}),
    ],
)
def test_a_pattern_takes_fields_from_a_path(pattern, path, expected):
    assert PathFields(pattern).values(path) == expected


@pytest.mark.parametrize("pattern", ["*", "{a", "{}", "{a}{b}", "{a}/{A}", "{Recording_ID}", 3])
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(ea.OptionError):
        archive(None, pattern)


def test_the_paths_of_a_glob_start_at_its_leading_folder():
    for source in ("corpus/*/*.edf", "corpus/w*"):
        table = archive(None, source=source).sql("select distinct diagnosis from attributes")
        assert table.to_pylist() == [{"diagnosis": "well"}]


def test_a_column_has_one_type_whatever_the_condition(source, cli):
    query = "select * exclude recording_id from attributes where recording_id = 'ill__a__02_1'"
    (row,) = json.loads(cli("sql", *source, query, "--json", "--physical").stdout)
    assert row == {"diagnosis": "ill", "subject": "02", "age": None, "weight": 81, "code": "12"}
    assert isinstance(row["weight"], float)


def test_info_sums_attributes_up(source, cli):
    found = json.loads(cli("info", *source, "--json").stdout)["attributes"]
    age = next(row for row in found if row["name"] == "age")
    assert age["type"] == "int64"
    assert age["recordings"] == 3
    assert "34 to 61" in cli("info", *source).stdout
    assert "70.5" in cli("info", *source, "--id", "well__01_1").stdout


@pytest.mark.parametrize(
    "sheet",
    [
        "Our study;;;\n\nSubject;age;weight;code\n01;34;70,5;007\n02;NA;81;12\n10;61;N/A;13\n",
        ",subject,age,weight,code\n0,01,34,70.5,007\n1,02,,81,12\n2,10,61,,13\n3,10,61,,13\n",
        pd.DataFrame(
            {"age": [34, None, 61], "weight": [70.5, 81, None], "code": ["007", "12", "13"]},
            pd.Index(["01", "02", "10"], name="subject"),
        ),
    ],
)
def test_other_forms_of_a_sheet_give_the_same(sheet):
    assert archive(sheet).sql("from attributes") == archive().sql("from attributes")


def test_a_number_with_thousands_separators_is_pointed_out():
    with pytest.warns(ea.Edf2ArrowWarning, match="line 3: '1.066,5' is no plain number"):
        archive("subject;dose\n01;70,5\n02;1.066,5\n10;3\n")


def test_what_finds_no_match_is_reported_once():
    with pytest.warns(ea.Edf2ArrowWarning) as caught:
        archive("subject,age\n2,5\n10,6\n", "ill/*/{subject}_*")
    paths, recordings, rows = (str(each.message) for each in caught)
    assert "does not fit 2 paths: 'well/01_1.edf'" in paths
    assert "no row for 3 recordings" in recordings
    assert "'2' differs from '02' only by leading zeros" in recordings
    assert "1 row: '2'" in rows


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("subject,age\n01,3\n01,4\n", "line 3: the subject '01' comes again"),
        ("subject,age,Age\n01,3,4\n", "'Age' clashes with 'age'"),
        ("subject,Diagnosis\n01,x\n", "'Diagnosis' clashes with 'diagnosis'"),
        ("subject,recording_id\n01,x\n", "clashes with 'recording_id'"),
        ("person,age\n01,3\n", "must be the key, and is 'person'"),
        ("subject;dose\n01;1.250\n02;900\n", "a decimal or a thousand"),
        ("", "needs a column of keys"),
    ],
)
def test_an_unclear_sheet_is_refused(sheet, message):
    with pytest.raises(ea.Edf2ArrowError, match=message):
        archive(sheet)


def test_without_attributes_the_views_are_empty_and_can_be_hidden():
    plain = ea.open_archive("corpus")
    assert len(plain.sql("from attributes")) == 0
    assert plain.sql("from channel_attributes").column_names == ["recording_id", "label"]
    assert (
        len(archive().sql("from attributes", tables={"attributes": pd.DataFrame({"a": [1]})})) == 1
    )
    assert len(archive().sql("create table attributes as select 1; from attributes")) == 1


def test_a_sheet_joins_a_lake_by_a_stored_attribute_and_is_never_overwritten(cli):
    lake_of("corpus", "lake", path_fields=FIELDS)
    recordings = open_many("lake", {"attributes": "people.csv"})
    assert ids_where(recordings, "age > 50") == ["ill__a__10_1"]
    output = ["--output", "people.csv", "--overwrite"]
    cli("sql", "lake", "from attributes", "--attributes", "people.csv", *output, status=1)
    assert Path("people.csv").read_text() == PEOPLE


def test_a_condition_on_a_lake_opens_only_the_index(opened):
    lake_of("corpus", "lake", attributes="people.csv", path_fields=FIELDS)
    opened.clear()
    assert ids_where(open_many("lake", {}), "age < 50 and duration > 1 -- young") == IDS[2:]
    assert opened == []


@pytest.mark.parametrize(
    "condition",
    ["", "true; select 1", "true) or (true", "true limit 1", "true union select 'a'", "true /*"],
)
def test_where_takes_a_single_condition(condition):
    with pytest.raises(ea.OptionError, match="single SQL condition"):
        ids_where(open_many("corpus", {}), condition)


VISITS = "**/{subject}_{visit}"
BY_VISIT = "subject,visit,ahi\n01,1,5\n01,2,25\n02,1,7\n10,1,8\n"


def by_id(name, values):
    return pd.DataFrame({"recording_id": IDS, name: values})


def test_further_columns_tell_the_rows_of_a_subject_apart():
    table = archive(BY_VISIT, VISITS).sql("select ahi from attributes order by recording_id")
    assert table["ahi"].to_pylist() == [7, 8, 5, 25]
    lake_of("corpus", "lake", path_fields=VISITS)
    assert ids_where(open_many("lake", {"attributes": "people.csv"}), "ahi = 25") == ["well__01_2"]
    with pytest.raises(ea.TableError, match="'01' with the visit '2' comes again"):
        archive(BY_VISIT + "01,2,26\n", VISITS)


def test_a_sheet_that_contradicts_a_path_is_pointed_out():
    with pytest.warns(ea.Edf2ArrowWarning, match="01_1' gets the visit '2' in place of '1'"):
        archive(BY_VISIT.replace("01,1,5\n", ""), VISITS)


@pytest.mark.parametrize("spelling", ["7.0", "007", "7e0"])
def test_a_near_key_is_named_even_if_another_recording_has_its_row(spelling):
    for subject in ("7", spelling):
        Path(f"corpus/{subject}_1.edf").write_bytes(night())
    with pytest.warns(ea.Edf2ArrowWarning, match=f"'7' differs from '{spelling}'.*deleted row"):
        archive(PEOPLE + "7,1,1,1\n", VISITS)


def test_a_rerun_keeps_deleted_rows_and_columns_but_not_emptied_cells():
    lake_of("corpus", "lake", attributes="people.csv", path_fields=FIELDS)
    Path("people.csv").write_text("subject,age\n01,\n02,3\n")
    with pytest.warns(ea.Edf2ArrowWarning, match="keeps the values"):
        lake = lake_of("corpus", "lake", attributes="people.csv", path_fields=FIELDS)
    table = lake.sql("select age, code from attributes order by recording_id")
    assert table.to_pydict() == {"age": [3, 61, None, None], "code": ["12", "13", "007", "007"]}


def test_numbers_that_are_texts_are_pointed_out_where_they_are_used():
    lake = lake_of("corpus", "lake", attributes=by_id("age", ["34", "9", ">89", "50"]))
    recordings = open_many("lake", {})
    with pytest.warns(ea.Edf2ArrowWarning, match="because of '>89'.*becomes a class"):
        lake.epochs(1, target="age", channels=lake[IDS[0]].header.channels[0].label, jobs=1)
    with pytest.warns(ea.Edf2ArrowWarning, match="compares texts.*because of '>89'"):
        ids_where(recordings, "attributes.AGE >= '18'")
    for condition in ("age >= 18", "age = 34"):
        with pytest.raises(ea.QueryError, match=r"because of '>89'\. Compare try_cast"):
            ids_where(recordings, condition)
    assert ids_where(recordings, "try_cast(age as double) >= 18") == [IDS[0], IDS[3]]


@pytest.mark.parametrize("alike", [["007", "7"], ["7", "7.0"], ["AAB", "aab"], ["s01", "s1"]])
def test_a_split_points_out_two_spellings_of_a_subject(alike):
    lake = lake_of("corpus", "lake", attributes=by_id("subject", [*alike, "70", "x"]))
    label = lake[IDS[0]].header.channels[0].label
    epochs = lake.epochs(1, columns="subject", channels=label, jobs=1)
    with pytest.warns(ea.Edf2ArrowWarning, match=f"parts: '{alike[0]}' and '{alike[1]}'. If"):
        epochs.split({"a": 0.5, "b": 0.5}, by="subject")
    with pytest.warns(ea.Edf2ArrowWarning, match="several recordings"):
        epochs.sequences(2).split({"a": 0.5, "b": 0.5})


@pytest.mark.parametrize(
    ("command", "option", "values"),
    [
        (["remove", "lake"], "--where", ["age > 40", "diagnosis = 'well'"]),
        (["attach", "lake"], "--attributes", ["people.csv", "people.csv"]),
        (["convert", "corpus", "lake"], "--path-fields", ["{site}/**/*", FIELDS]),
        (["features", "lake", "out.parquet"], "--target", ["age", "diagnosis"]),
    ],
)
def test_a_repeat_does_not_silently_replace_the_first_value(cli, command, option, values):
    lake = lake_of("corpus", "lake", path_fields=FIELDS, attributes="people.csv")
    result = cli(*command, option, values[0], option, values[1], status=2)
    assert f"Give {option} only once" in result.stderr
    assert lake.ids == IDS
