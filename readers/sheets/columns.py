"""The one description of a sheet's columns: which heading holds which fact about a cell."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cellgrade.readers.headers import AMPERE_HOURS, find_column, named_column, split_heading
from cellgrade.readers.schema import LOWEST_RESTED, STORAGE_DAYS, STORAGE_END, STORAGE_START
from cellgrade.readers.sheets.measurements import meaning, rested_columns
from cellgrade.readers.sheets.voltage_columns import other_voltages, storage_columns
from cellgrade.readers.spellings import TEMPERATURE_HEADINGS, locate

#: Our name for each column, and the squashed headings that mean it, best first.
Headings = Mapping[str, tuple[str, ...]]

#: Only a table of grades has this column. Its capacities are estimates.
OF_GRADES = "p_repurpose"
#: Only the output of `match` has this one.
_OF_PACKS = "pack_usable_ah"
#: `sort` numbers the cells to test next in this column.
TEST_ORDER = "test_order"
#: Beside an id that a spreadsheet would take for a number or a date, the same behind a `#`.
ID_AS_TEXT = "id_as_text"
#: In grades, the voltage that the cell lost in storage. It is blank where that was not checked.
LOSS = "self_discharge_mv"
#: Where a person names a safety sign, or `capacity`, to withdraw it.
CLEARED = "cleared"

#: Headings that can only be a cell's id.
IDS = (
    *("cellid", "id", "cell", "batteryid", "serialnumber", "serial", "barcode"),
    *("cellno", "cellnr", "cellnumber", "cellname", "cellcode", "cellref", "celllabel"),
    *("batterycode", "batteryno", "sn", "serialno"),
)
#: These may as well count the rows or head another list, so they serve where there is no other.
LAST_RESORT_IDS = ("battery", "zelle", "编号", "name", "label", "no", "nr", "number")
HEADINGS: Headings = {
    "nominal_ah": ("nominal", "nominalah", "qn", "nominalcapacity", "ratedcapacity"),
    "soh": ("soh", "stateofhealth"),
    "chemistry": ("chemistry", "mat", "material"),
    "group": ("group",),
    "campaign": ("campaign",),
    "series_count": ("seriescount", "cellsinseries"),
    "temperature_c": TEMPERATURE_HEADINGS,
    STORAGE_DAYS: ("storagedays", "storage", "storagetime", "daysstored", "restdays", "days"),
    ID_AS_TEXT: ("idastext",),
    CLEARED: (CLEARED,),
}
#: A product is named by the first of these groups that the sheet has a column of.
_PRODUCTS = (
    {"product": ("product",)},
    {
        "make": ("brand", "make", "manufacturer"),
        "model": ("model", "cellmodel", "type", "celltype"),
    },
)
_NOMINAL_VOLTAGES = (("nominal", "v"), ("nominal", "mv"))
_HAZARD = re.compile(r"(safety)?hazard(s|ous|flags?|notes?|types?|signs?)?\d*")

_CAPACITIES = ("capacity", "capacityah", "q", "measuredcapacity")
#: Which of a cell's tests a heading is about: `2`, `second test`, `retest`, or nothing.
_TURN = r"(re)?(test(ed)?)?(first|second|third|\d+(st|nd|rd|th)?)?(re)?(test|run|cycle)?\d*"
#: Without a unit, only such a heading is a measured capacity: `Capacity 2`, `Retest capacity`.
_BARE_CAPACITY = re.compile(rf"(measured|actual|discharge)?{_TURN}cap(acity)?{_TURN}")
#: A heading such as `Retest` is a capacity too, in a sheet that has another.
_BARE_RETEST = re.compile(r"(\d+(st|nd|rd|th))?retest\d*|(second|third|2nd|3rd)test")
#: With a unit of charge, a heading is a capacity if it has one of these words or only names a test.
_CAPACITY_WORDS = re.compile("cap|kapazit|容量")
_A_TEST = re.compile(rf"(measured|actual|real|result|discharge)?{_TURN}")
#: These words mark a rating, a sum or a part of a discharge, which is no measured capacity.
_NOT_MEASURED = re.compile(
    "nom|rated|design|nenn|spec|orig|label|stated|claim|advert|factory|datasheet|typical"
    "|pack|group|total|sum(?!e)|count|average|mean|median|estim|predict|expect|loss|fade|diff|bms|pulse"
)
#: These are the label only where there is no other.
_SECOND_BEST = re.compile("(?<!dis)charg|new|max|min")


@dataclass(frozen=True)
class Layout:
    """The headings of one sheet, by what they hold."""

    #: The heading of each fact that has one column.
    named: dict[str, str]
    #: The first is the label, and the others are retests.
    capacities: list[str]
    hazards: list[str]
    #: Their texts, joined, name the product.
    product: list[str]
    #: Every voltage at rest, before and after storage too.
    rested: list[str]
    #: Voltages that may have been read under load.
    other_voltages: list[str]
    #: The days of storage, where the headings state them.
    storage_days: float | None

    @classmethod
    def of(cls, columns: Sequence[str], key: str | None, own: Headings) -> Layout:
        """`key` is the heading of the id. `own` are the columns of one kind of sheet alone."""
        facts = [c for c in columns if c != key and meaning(c) not in _NOMINAL_VOLTAGES]
        named = ({"cell_id": key} if key else {}) | locate(facts, {**HEADINGS, **own})
        free = [column for column in columns if column not in named.values()]
        if "soh" not in named and (shares := _capacity_columns(free, units=("%",))):
            named["soh"] = shares[0]
        start, end, days = storage_columns(free)
        storage = {STORAGE_START: start, STORAGE_END: end}
        storage_named = {name: column for name, column in storage.items() if column}
        lowest = [column for column in free if column == LOWEST_RESTED]
        rested = list(dict.fromkeys([*rested_columns(free), *storage_named.values(), *lowest]))
        return cls(
            named=named | storage_named,
            capacities=_capacity_columns(free),
            hazards=hazard_columns(free),
            product=_product_columns(free),
            rested=rested,
            other_voltages=other_voltages(column for column in free if column not in rested),
            storage_days=days,
        )

    @property
    def used(self) -> list[str]:
        """Every heading that is read, once."""
        columns = [*self.named.values(), *self.capacities, *self.hazards, *self.product]
        return list(dict.fromkeys([*columns, *self.rested]))


def id_column(
    columns: Sequence[str], wanted: str | None = None, last_resort: bool = True
) -> str | None:
    """The heading of the id. Where the user names one, only our own `cell_id` stands in for it.

    >>> id_column(["No", "Cell Code"]), id_column(["No", "Tag"], wanted="tag")
    ('Cell Code', 'Tag')
    """
    columns = list(columns)
    if wanted:
        return named_column(columns, wanted) or find_column(columns, "cellid")
    found = find_column(columns, *IDS)
    if found or not last_resort:
        return found
    return find_column(columns, *LAST_RESORT_IDS) or ("#" if "#" in columns else None)


def hazard_columns(columns: Sequence[str]) -> list[str]:
    """Every column of safety signs."""
    return [column for column in columns if _HAZARD.fullmatch(split_heading(column)[0])]


def is_output(columns: Sequence[str]) -> bool:
    """Whether one of our commands wrote the table. Its capacities may then be estimates."""
    return OF_GRADES in columns or _OF_PACKS in columns


def is_usual_capacity(heading: str) -> bool:
    return meaning(heading)[0] in _CAPACITIES


def _product_columns(columns: list[str]) -> list[str]:
    for headings in _PRODUCTS:
        if found := locate(columns, headings):
            return list(found.values())
    return []


def _capacity_columns(columns: list[str], units: Sequence[str] = ("", *AMPERE_HOURS)) -> list[str]:
    """The measured capacities: first the one with a usual heading, then in the sheet's order."""
    columns = [column for column in columns if meaning(column)[1] in units]

    def is_capacity(column: str) -> bool:
        name, unit = meaning(column)
        if unit not in AMPERE_HOURS:
            return bool(_BARE_CAPACITY.fullmatch(name))
        is_named = _CAPACITY_WORDS.search(name) or _A_TEST.fullmatch(name)
        return bool(is_named) and not _NOT_MEASURED.search(name)

    usual = min(filter(is_usual_capacity, columns), key=_usual_rank, default=None)
    others = filter(is_capacity, columns)
    found = list(dict.fromkeys([usual, *others] if usual else others))
    if found:
        found += [column for column in columns if _BARE_RETEST.fullmatch("".join(meaning(column)))]
    best = [column for column in found if not _SECOND_BEST.search(meaning(column)[0])]
    return best or found


def _usual_rank(heading: str) -> int:
    return _CAPACITIES.index(meaning(heading)[0])
