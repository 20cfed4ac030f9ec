"""The registers of the emulated SunSpec devices, under SunSpec's own point names.

This table is kept apart from the driver's profile on purpose: a slip in one shows up against the other.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

from drivers.profiles.points import Point

BASE = 40000


@dataclass(frozen=True, slots=True)
class _Model:
    id: int
    length: int
    points: str
    """Those implemented, as offset:name[:type[:scale factor]]. A * marks one that can be written."""
    signed: Iterable[int] = ()
    """Offsets of the signed points that are not implemented. Their sentinel differs from the others'."""
    zero: Iterable[int] = ()
    """Offsets of empty strings, and of the low words of those signed points."""
    texts: dict[int, str] = field(default_factory=dict)


_MODELS = (
    _Model(1, 66, "66:DA", [67], range(2, 66), {2: "truesoc", 18: "Emulator", 42: "1", 50: "EMULATED"}),
    _Model(
        103,
        50,
        "14:W:int16:W_SF 15:W_SF 16:Hz:uint16:Hz_SF 17:Hz_SF 38:St",
        [6, 13, *range(18, 24), 26, 28, *range(30, 38)],
        [24, 25],
    ),
    _Model(
        123,
        24,
        "4:Conn 5:WMaxLimPct:uint16:WMaxLimPct_SF 9:WMaxLim_Ena 23:WMaxLimPct_SF",
        [10, 15, 16, 17, 24, 25],
    ),
    _Model(
        124,
        24,
        """2:WChaMax:uint16:WChaMax_SF 5:StorCtl_Mod* 8:ChaState:uint16:ChaState_SF 12:OutWRte*:int16:InOutWRte_SF
        13:InWRte*:int16:InOutWRte_SF 15:InOutWRte_RvrtTms* 17:ChaGriSet* 18:WChaMax_SF 22:ChaState_SF
        25:InOutWRte_SF""",
        range(18, 26),
    ),
    _Model(
        701,
        153,
        """2:ACType 3:St 4:InvSt 5:ConnSt 6:Alrm:uint32 10:W:int16:W_SF 17:Hz:uint32:Hz_SF
        19:TotWhInj:uint64:TotWh_SF 23:TotWhAbs:uint64:TotWh_SF 115:Hz_SF 116:W_SF 120:TotWh_SF""",
        [*range(11, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
        range(123, 155),
    ),
    _Model(
        702,
        50,
        """2:WMaxRtg:uint16:W_SF 10:WChaRteMaxRtg:uint16:W_SF 11:WDisChaRteMaxRtg:uint16:W_SF
        23:CtrlModes:uint32 26:WMax:uint16:W_SF 45:W_SF""",
        range(45, 52),
    ),
    _Model(
        704,
        65,
        """14:WMaxLimPctEna* 15:WMaxLimPct*:uint16:WMaxLimPct_SF 54:WMaxLimPct_SF
        22:WSetEna* 23:WSetMod* 24:WSet*:int32:WSet_SF 26:WSetRvrt*:int32:WSet_SF
        28:WSetPct*:int16:WSetPct_SF 29:WSetPctRvrt*:int16:WSetPct_SF 30:WSetEnaRvrt*
        31:WSetRvrtTms*:uint32 33:WSetRvrtRem:uint32 55:WSet_SF 56:WSetPct_SF""",
        [38, 40, 42, 43, *range(53, 59)],
        [39, 41],
    ),
    _Model(
        711,
        32,
        """2:Ena* 3:AdptCtlReq* 4:AdptCtlRslt 5:NCtl 6:RvrtTms*:uint32 8:RvrtRem:uint32 10:RvrtCtl*
        11:Db_SF 12:K_SF 13:RspTms_SF
        14:DbOf1:uint32:Db_SF 16:DbUf1:uint32:Db_SF 18:KOf1:uint16:K_SF 19:KUf1:uint16:K_SF
        20:RspTms1:uint32:RspTms_SF 22:PMin1:int16 23:ReadOnly1
        24:DbOf2*:uint32:Db_SF 26:DbUf2*:uint32:Db_SF 28:KOf2*:uint16:K_SF 29:KUf2*:uint16:K_SF
        30:RspTms2*:uint32:RspTms_SF 32:PMin2*:int16 33:ReadOnly2""",
    ),
    _Model(
        713,
        7,
        """2:WHRtg:uint16:WH_SF 3:WHAvail:uint16:WH_SF 4:SoC:uint16:Pct_SF 5:SoH:uint16:Pct_SF 6:Sta
        7:WH_SF 8:Pct_SF""",
    ),
    _Model(715, 7, "2:LocRemCtl 3:DERHb:uint32 5:ControllerHb*:uint32 7:AlarmReset* 8:OpCtl*"),
    _Model(
        802,
        62,
        """2:AHRtg:uint16:AHRtg_SF 3:WHRtg:uint16:WHRtg_SF 4:WChaRteMax:uint16:WChaDisChaMax_SF
        5:WDisChaRteMax:uint16:WChaDisChaMax_SF 11:SoC:uint16:SoC_SF 13:SoH:uint16:SoH_SF
        17:LocRemCtl 18:Hb 19:CtrlHb* 20:AlmRst*
        21:Typ 22:State 26:Evt1:uint32 28:Evt2:uint32 30:EvtVnd1:uint32 32:EvtVnd2:uint32 34:V:uint16:V_SF
        37:CellVMax:uint16:CellV_SF 40:CellVMin:uint16:CellV_SF 58:SoH_SF
        44:A:int16:A_SF 45:AChaMax:uint16:AMax_SF 46:ADisChaMax:uint16:AMax_SF 47:W:int16:W_SF 50:SetOp
        51:SetInvState 52:AHRtg_SF 53:WHRtg_SF 54:WChaDisChaMax_SF 56:SoC_SF 59:V_SF 60:CellV_SF 61:A_SF
        62:AMax_SF 63:W_SF""",
        [49, *range(52, 64)],
    ),
    _Model(
        64900,
        12,
        "6:FcrW*:uint32:FcrW_SF 8:FcrW_SF 10:AfrrW:int32:FcrW_SF 12:AfrrHb",
        [9, 13],
        texts={2: "truesoc"},
    ),
)


@dataclass(slots=True)
class Layout:
    points: dict[str, Point] = field(default_factory=dict)
    """Named as "704.WSet", each with its address on the wire."""
    writable: set[str] = field(default_factory=set)
    background: list[int] = field(default_factory=list)
    """Every register from BASE on: the headers, the texts and the sentinels."""
    model_starts: list[int] = field(default_factory=list)


def build_map(models: Iterable[int]) -> Layout:
    by_id = {model.id: model for model in _MODELS}
    layout = Layout(background=_words("SunS"))
    for model in map(by_id.__getitem__, models):
        start = BASE + len(layout.background)
        layout.model_starts.append(start)
        for entry in model.points.split():
            offset, label, *rest = entry.split(":")
            name = f"{model.id}.{label.rstrip('*')}"
            layout.points[name] = Point.model_validate(
                {
                    "model": model.id,
                    "address": start + int(offset),
                    "type": rest[0] if rest else "int16" if name.endswith("_SF") else "uint16",
                    "scale_factor": f"{model.id}.{rest[1]}" if rest[1:] else None,
                }
            )
            if label.endswith("*"):
                layout.writable.add(name)
        layout.background += _background(model)
    layout.background += [0xFFFF, 0]
    return layout


def _background(model: _Model) -> list[int]:
    registers = [model.id, model.length, *[0xFFFF] * model.length]
    for offsets, word in ((model.signed, 0x8000), (model.zero, 0)):
        for offset in offsets:
            registers[offset] = word
    for offset, text in model.texts.items():
        words = _words(text)
        registers[offset : offset + len(words)] = words
    return registers


def _words(text: str) -> list[int]:
    content = text.encode() + b"\0" * (len(text) % 2)
    return list(struct.unpack(f">{len(content) // 2}H", content))
