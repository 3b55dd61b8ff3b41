"""A fibre's measured loss: the names that it goes by, and the figures that cannot be meant."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qrjax.errors import InputError
from qrjax.maps.records import Edge, Records, is_blank, number_in
from qrjax.maps.sites import listed
from qrjax.spreadsheets import Sheet
from qrjax.text_files import Remark

_OF_FIBRE = "((span|segment|section|link|fib(re|er)|measured|otdr|insertion|optical)_?)*"
_LOSS = "(loss(es)?|att(n|en|enuation)?)"
_SPAN_LOSS = re.compile(rf"{_OF_FIBRE}({_LOSS}(_(in_)?db)?|db(_{_LOSS})?)")
LOSS_PER_KM = re.compile(rf"{_OF_FIBRE}({_LOSS}_(db_)?(per_)?km|db_?(per_)?km)(_1|1)?")
_CLEAREST_FIBRE, MURKIEST_FIBRE = 0.1, 4  # dB/km


def _loss_names(names: Sequence[str]) -> list[str]:
    whole = [name for name in names if _SPAN_LOSS.fullmatch(name)]
    return ["span_db"] if "span_db" in whole else whole or [*filter(LOSS_PER_KM.fullmatch, names)]


def loss_column(sheet: Sheet) -> str | None:
    if len(columns := _loss_names(sheet.headings)) > 1:
        both = " and in ".join(map(sheet.as_headed, columns))
        raise InputError(f"route={sheet.path} has a loss in {both}: remove one.")
    if not columns and (odd := [name for name in sheet.headings if "db" in name.split("_")]):
        raise InputError(
            f"route={sheet.path}: the column {sheet.as_headed(odd[0])} seems to hold a loss. Name "
            "it span_db if it is the whole loss from the last site, or db_per_km if it is that of "
            "a km. If it is a part, as of splices, add it to the fibre's loss. Else remove it."
        )
    if columns and "%" in sheet.as_headed(columns[0]):
        raise InputError(
            f"route={sheet.path}: the column {sheet.as_headed(columns[0])} is in per cent. Give "
            "the loss in dB, which is −10·log10 of the share that passes, in a column named "
            "span_db."
        )
    return next(iter(columns), None)


def require_whole_losses(what: str, losses: Sequence[float], spans: Sequence[float]) -> None:
    if 0 < max(losses) <= 1 and sum(losses) < _CLEAREST_FIBRE * sum(spans):
        raise InputError(
            f"{what} adds up to {sum(losses):g} dB over {sum(spans):g} km, which looks like dB per "
            "km. If it is, name the column db_per_km. If the spans do lose so little, remove it "
            "and give env.segment_db."
        )


def is_too_clear(loss_db: float, span_km: float) -> bool:
    return loss_db < _CLEAREST_FIBRE * span_km - 0.5  # half a dB may be rounding


def _edge_losses(
    records: Records, name: str, edges: Sequence[Edge], spans: Sequence[float], remark: Remark
) -> list[float]:
    losses = []
    for edge in edges:
        if (loss := number_in(edge.values.get(name))) is None or not 0 <= loss < float("inf"):
            raise records.fault(edge, name, "give each edge its loss, as a number of at least 0")
        losses.append(loss)
    if LOSS_PER_KM.fullmatch(name):
        losses = [round(loss * span, 9) for loss, span in zip(losses, spans, strict=True)]
    else:
        require_whole_losses(f"route={records.path}: {name}", losses, spans)
    rows = list(zip(map(records.named, edges), losses, spans, strict=True))
    too_clear = [named for named, *span in rows if is_too_clear(*span)]
    if too_clear and not records.is_table and "db" not in name:  # it may be a share of packets
        raise InputError(
            f"route={records.path}: in dB these would lose less than any fibre: "
            f"{listed(too_clear)}. If they do, name it span_db."
        )
    for doubt, odd in (
        ("less than any fibre", too_clear),
        (
            "far more than a telecom fibre",
            [named for named, db, km in rows if db > MURKIEST_FIBRE * km + 10],
        ),
    ):
        if odd:
            remark(f"route={records.path}: by their {name}, these lose {doubt}: {listed(odd)}.")
    return losses


def edge_losses(
    records: Records, edges: Sequence[Edge], spans: Sequence[float], remark: Remark
) -> list[float] | None:
    """In dB. None where the datasheet's attenuation applies.

    Other programs give a graph's `loss` other meanings, so there a doubtful one is only set aside.
    """
    filled = {name for edge in edges for name, value in edge.values.items() if not is_blank(value)}
    names, cause = _loss_names(sorted(filled)), ""
    if len(names) == 1:
        try:
            return _edge_losses(records, names[0], edges, spans, remark)
        except InputError as error:
            if records.is_table:
                raise
            cause = str(error).partition(": ")[2].replace("the column", "it")
    if odd := names or sorted(name for name in filled if re.search(rf"^{_LOSS}(_|$)|db$", name)):
        remark(
            f"route={records.path}: the edges' {', '.join(odd)} is not used, so the datasheet's "
            f"attenuation applies: {cause or 'name the one to use span_db or db_per_km.'}"
        )
    return None
