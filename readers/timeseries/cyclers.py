"""The column maps: a new cycler is one entry in `CYCLERS`.

Case, spaces, punctuation and the unit do not count in a heading, so `Test Time` also stands for
`test_time_s` and `TestTime [h]`. One written here with a unit matches only headings that have one.
A file is read by the map of the cycler that it shows signs of, and then by all the others.
Temperatures need no map: `readers.probes` knows them by their headings.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple


class LoadModes(NamedTuple):
    """In a log of the load alone: the column of modes, and its values at rest and on charge."""

    heading: str
    resting: float
    charging: float


class RestSign(NamedTuple):
    """A column that shows a log to be of a rest, and the one value that it then has, if any."""

    heading: str
    value: float | None = None


@dataclass(frozen=True)
class Cycler:
    """Headings for each role, best first, between `|`."""

    name: str
    marks: str = ""  # headings that tell this cycler's files from others; `&` asks for both
    time: str = ""  # since the start of the test
    step_time: str = ""  # since the start of the step
    date: str = ""
    voltage: str = ""
    current: str = ""
    state: str = ""  # charge, discharge or rest, in words
    step: str = ""
    cycle: str = ""
    charged: str = ""
    discharged: str = ""
    capacity: str = ""  # one counter for both directions
    cell_id: str = ""
    #: The units of headings that name none, where the vendor's never vary.
    units: dict[str, str] = field(default_factory=dict)
    #: How the name starts of a sheet that has the temperatures, row for row.
    temperature_sheet: str = ""
    discharge_positive: bool = False
    #: For a log of the load alone, which has no current at rest or on charge.
    load_only: LoadModes | None = None
    series_count: int | None = None
    #: Whether its headings mean other things in other files, and so are not tried on them.
    exclusive: bool = False
    #: Temperatures of the instrument itself, under headings that do not say so.
    own_temperature: str = ""
    #: For a log of a rest, which has no current.
    rest_only: RestSign | None = None


CYCLERS = (
    Cycler(
        "NASA pack",
        marks="voltage_charger&mission_type|voltage_charger&current_load",
        time="time",
        voltage="voltage_charger",
        current="current_load",
        units={"time": "s", "current": "a"},
        discharge_positive=True,
        load_only=LoadModes("mode", resting=0, charging=1),
        series_count=2,
    ),
    Cycler(
        "UConn",
        marks="Week Number|Segment Key",
        time="Time",
        date="Date",
        state="State",
        step="Step Number",
        cycle="Cycle Number",
        capacity="Capacity",
    ),
    Cycler(
        "Maccor",
        marks="DPt Time|Cyc#|Cycle P|Cycle C",
        time="Test Time|Test (s)",
        step_time="Step Time|Step (s)",
        date="DPt Time",
        voltage="Voltage",
        current="Current",
        state="Md|Mode|State",
        step="Step",
        cycle="Cyc#|Cycle C|Cycle P",
        capacity="Capacity|Cap.",
        units={"current": "a", "capacity": "ah"},
    ),
    Cycler(
        "BioLogic",
        marks="Ns|Ns changes|Ewe|Ecell|ox/red",
        time="time",
        step_time="step time",
        voltage="Ecell|Ewe-Ece|Ewe",
        current="I",
        step="Ns",
        cycle="cycle number",
        charged="Q charge",
        discharged="Q discharge",
        capacity="(Q-Qo)/mA.h|Capacity",
        rest_only=RestSign("mode", value=3),
    ),
    Cycler(
        "Basytec",
        marks="DataSet|t-Set|Ah-Step",
        time="Time",
        step_time="t-Step",
        date="DateTime",
        voltage="U",
        current="I",
        state="Command",
        step="Line",
        cycle="Cyc-Count",
        capacity="Ah|Ah-Step",
        units={"capacity": "ah"},
    ),
    Cycler(
        "Novonix",
        marks="Circuit Temperature|Step position",
        time="Run Time",
        date="Date and Time",
        voltage="Potential",
        step="Step Number",
        cycle="Cycle Number",
    ),
    Cycler(
        "PEC",
        marks="Load On Time|ReasonCode|Position Start Time",
        time="Total Time",
        date="Real Time",
    ),
    Cycler(
        "Landt",
        marks="date_time_iso_string|SysTime|step_name|系统时间",
        time="Test Time|测试时间",
        step_time="Step Time|步骤时间|工步时间",
        date="date_time_iso_string|SysTime|系统时间",
        voltage="Voltage|Volt",
        state="step_name|State|Step State|Work Mode|工作模式|工步状态",
    ),
    Cycler(
        "Neware",
        marks="Step Type|Record Index|Record ID|Record number|Cumulative Time|数据序号|记录序号",
        time="Total Time|Cumulative Time|Test Time|总时间|累计时间|测试时间",
        step_time="Step Time|Time|Relative Time|Time in Step|时间|相对时间|工步时间",
        date="Date|Absolute Time|Real Time|绝对时间|日期",
        voltage="Voltage|Vol|电压|实际电压",
        current="Current|Cur|电流|实际电流",
        state="Step Type|Status|State|Step Name|工步类型|状态|工步名称",
        step="Step Count|Step Number|Step Index|Step ID|Step|Steps|工步序号|工步号|步次|工步",
        cycle="Cycle Index|Cycle ID|Cycle|循环号|循环序号|循环",
        charged="Chg. Cap.|Capacitance_Chg|充电容量",
        discharged="DChg. Cap.|Capacitance_DChg|放电容量",
        capacity="Capacity|Cap|容量",
        temperature_sheet="auxTemp|DetailTemp|辅助.*温度",
    ),
    Cycler(
        "Arbin",
        marks="Data Point|dV/dt|Internal Resistance|Aux_Temperature_1",
        time="Test Time",
        date="Date Time",
        step="Step Index",
        cycle="Cycle Index",
        charged="Charge Capacity",
        discharged="Discharge Capacity",
        units={"time": "s", "current": "a", "charged": "ah", "discharged": "ah"},
    ),
    Cycler(
        "Digatron",
        marks="AhAccu|Prog Time|Program Duration",
        time="Prog Time|Program Time|Program Duration",
        step_time="Step Time|Step Duration",
        capacity="AhAccu",
        exclusive=True,
    ),
    Cycler(
        "Gamry",
        marks="Pt&Vf",
        time="T",
        voltage="Vf",
        current="Im",
        units={"time": "s", "current": "a"},
        exclusive=True,
        rest_only=RestSign("vm"),
    ),
    Cycler(
        "PowerLab",
        marks="SlaveNum|Cell1Volts&AvgAmps",
        voltage="Cell1Volts",
        current="AvgAmps",
        step="Mode",
        units={"current": "a"},
        exclusive=True,
    ),
    Cycler("DL24", marks="runtime&temp&ext_temp", own_temperature="temp"),
)

#: BDF, in both its spellings, and the plain names that anybody's table may have.
PLAIN = Cycler(
    "table",
    time="Test Time|Total Time|Elapsed Time|Time Elapsed|Elapsed|Run Time|Prog Time|Time|Zeit"
    "|Relative Time|t",
    step_time="Step Time",
    date="Unix Time|Date Time|Timestamp|Date and Time|Absolute Time|Date|Epoch|Datum",
    voltage="Voltage|Cell Voltage|Terminal Voltage|Battery Voltage|Voltage Measured"
    "|Measured Voltage|Potential|Spannung|V|U|E (V)|Vbat|Vbatt|Vcell|Ucell|Pack Voltage"
    "|Total Voltage|Module Voltage|String Voltage|Vpack|Upack|总电压|电池电压|端电压|通道电压",
    current="Current|Cell Current|Battery Current|Current Measured|Measured Current|Strom|I|Ibat"
    "|Ibatt|Icell|A|Pack Current|Total Current|Ipack|总电流|电池电流|通道电流",
    state="State|Status|Step Type|Mode|Direction",
    step="Step Count|Step Index|Step ID|Step Number|Step",
    cycle="Cycle Count|Cycle Index|Cycle Number|Cycle",
    charged="Charging Capacity|Charge Capacity",
    discharged="Discharging Capacity|Discharge Capacity",
    capacity="Capacity|Net Capacity|Step Capacity",
    cell_id="Cell ID|Battery ID|Barcode|条码",
)
