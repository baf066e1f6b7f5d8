"""Reading data as a model's survey was read."""

from dataclasses import replace
from shlex import quote
from typing import Any

from vipfast.baked.model import BakedModel
from vipfast.data.assemble import Usual
from vipfast.data.feed.local_time import has_assumed_offset, survey_tick
from vipfast.data.feed.matching import refuse_misspelled, sensor_columns
from vipfast.data.formats import Source, open_sheets
from vipfast.data.formats.text import TextInMemory
from vipfast.data.gather import opening_checksum, survey_in, to_readings
from vipfast.data.notes import Notes, taking_notes
from vipfast.data.options import ReadOptions, split_missing
from vipfast.data.readings import Readings
from vipfast.data.tables.columns import Roles
from vipfast.data.tables.dropping import check_patterns, without_dropped
from vipfast.data.tables.layouts import read_sheet
from vipfast.data.tables.sheet import Sheet, column_named, file_name, has_columns
from vipfast.data.tables.site_files import named_by_file
from vipfast.data.tables.time_columns import uses_format
from vipfast.data.time.zones import is_fixed_offset
from vipfast.errors import VipfastError

# Not the start, the sheet or the decimal mark, which belong to the survey's own file.
_REMEMBERED = (
    *("missing_words", "time", "id", "value", "where", "channel", "timezone", "dayfirst"),
    *("encoding", "time_format", "drop", "yearfirst", "numbering", "repeats", "roles"),
)


def read_for_model(
    source: Source | TextInMemory, model: BakedModel, wanted: list[str], given: dict[str, Any]
) -> Readings:
    """The `wanted` locations, read with the survey's options except where `given` has others."""
    given = {name: value for name, value in given.items() if name not in ("graph", "coords")}
    remembered, given = _remembered(model), _with_old_names(given, model)
    if model.reading.coarsened:  # or the steps would move whenever a feed holds a midnight
        remembered["stamped_at_end"] = bool(model.reading.stamped_at_end)
    usual = Usual(model.config.step_seconds, tick=survey_tick(model))
    if has_assumed_offset(model):  # so times with an offset of their own keep it for now
        usual = replace(usual, zone=remembered.pop("timezone"))
    options = ReadOptions(**remembered | given)
    with taking_notes() as notes:
        sheets = open_sheets(source, options)
        check_patterns(sheets, given.get("drop", ()))
        tables = []
        for sheet in sheets:
            own_options = _dated_as_the_survey(_applicable(options, sheet, given), sheet, model)
            if model.reading.named_by_file and any(
                name.partition("/")[0] == file_name(sheet)
                for name in (*model.place_ids, *options.rename)
            ):
                tables.append(named_by_file(read_sheet(sheet, own_options, None), options))
            else:
                tables.append(read_sheet(sheet, own_options, set(wanted)))
        ids = [name for table in tables for name in table.ids]
        skipped = [name for table in tables for name in table.skipped_ids]
        if any(table.places is None for table in tables) or set(ids).isdisjoint(model.sensor_ids):
            sensor_columns([*ids, *skipped], model)
        refuse_misspelled([*ids, *skipped], model)
        _refuse_other_readings(options.value, sheets[0], notes)
        if tables[0].times is None and options.start is None:
            options = replace(options, start=_survey_start(sheets[0], options, model))
        return to_readings(tables, options, notes, usual)


def read_as_surveyed(source: Source, model: BakedModel, given: dict[str, Any]) -> Readings:
    """Read a new survey with the options of the model's own, except where `given` has others."""
    given, reading = _with_old_names(given, model), model.reading
    geography = given.pop("graph", None), given.pop("coords", None)
    remembered = _remembered(model)
    if not reading.timezone_given and is_fixed_offset(reading.timezone):  # it was one season's
        del remembered["timezone"]
    options = ReadOptions(**remembered | given)
    with taking_notes() as notes:
        sheets = open_sheets(source, options)
        check_patterns(sheets, given.get("drop", ()))
        options = _applicable(options, sheets[0], given)
        if reading.start and options.start is None:
            options = replace(options, start=_survey_start(sheets[0], options, model))
        if options.start is not None and options.freq is None:
            options = replace(options, freq=f"{model.config.step_seconds}s")
        return survey_in(sheets, options, notes, geography, {*reading.rename, *reading.roles})


def _remembered(model: BakedModel) -> dict[str, Any]:
    remembered = {name: getattr(model.reading, name) for name in _REMEMBERED}
    freq = f"{model.config.step_seconds}s" if model.reading.coarsened else None
    return remembered | {"missing": model.config.missing_codes, "freq": freq}


def _with_old_names(given: dict[str, Any], model: BakedModel) -> dict[str, Any]:
    """Return the given options as `ReadOptions` takes them, with the survey's renamings too."""
    given = given | {"rename": model.reading.rename | given.get("rename", {})}
    return given | (split_missing(given["missing"]) if "missing" in given else {})


def _dated_as_the_survey(options: ReadOptions, sheet: Sheet, model: BakedModel) -> ReadOptions:
    """A feed may have other times too, such as when each row was received."""
    name = model.reading.time_column
    if options.time or options.start is not None or not name:
        return options
    sheet = without_dropped(sheet, options.drop)
    column = column_named(sheet, name)
    # If the reader finds it anyway, it may be half of a date and a time of day.
    if column is None or column in Roles(sheet, options).time:
        return options
    return replace(options, time=name)


def _refuse_other_readings(remembered: str | None, sheet: Sheet, notes: Notes) -> None:
    """A long table may call its readings something else, or it may hold another quantity."""
    found = notes.understood.get("value_column")
    telling = found and found.lower() != "value"
    if remembered and telling and column_named(sheet, remembered) is None:
        raise VipfastError(
            f"the survey's readings were in the column {remembered!r}, which {sheet.source} lacks; "
            f"if {found!r} holds the same quantity, name it 'value', or give "
            f"--value {quote(found or '')}"
        )


def _survey_start(sheet: Sheet, options: ReadOptions, model: BakedModel) -> str | None:
    """Only the survey starts when the survey did; that start would misdate any other rows."""
    opening = opening_checksum(read_sheet(sheet, _applicable(options, sheet, {}), set(model.ids)))
    return model.reading.start if opening == model.reading.opening else None


def _applicable(options: ReadOptions, sheet: Sheet, given: dict[str, Any]) -> ReadOptions:
    """A remembered column name or time format applies only to a table that has it."""

    def has(name: str) -> bool:
        return column_named(sheet, name) is not None

    absent: dict[str, Any] = {}
    if not (options.id and has_columns(sheet, options.id)):
        absent |= {"id": None, "value": None}
    if not (options.value and has(options.value)):
        absent["value"] = None
    if options.time and not has_columns(sheet, options.time):
        absent["time"] = None
    if options.time_format and not uses_format(sheet, options):
        absent["time_format"] = None
    absent["where"] = {name: value for name, value in options.where.items() if has(name)}
    return replace(options, **{key: value for key, value in absent.items() if key not in given})
