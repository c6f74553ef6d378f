"""Print conformance.md: the text of conformance.in, with tables from the code."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from string import Template

from app import __version__
from app.dicom import (
    attributes,
    charsets,
    part10,
    sop_classes,
    statuses,
    tags,
    transfer_syntaxes,
    worklist_items,
)
from app.imaging import codecs, transcode
from app.web import application, problems
from bridge import sop_classes as bridge_sop_classes


def table(headings: str, rows: Iterable[Iterable[object]]) -> str:
    names = headings.split("|")
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def meaning(error: type) -> str:
    return (inspect.getdoc(error) or "").splitlines()[0]


def yes(value: object) -> str:
    return "Yes" if value else ""


def listed(keywords: str) -> str:
    return ", ".join(sorted(keywords.split()))


def media_types(route) -> str:
    offered = route.responses[min(route.responses)].get("content", ())
    return ", ".join(f"`{each}`" for each in offered)


def transactions() -> Iterable[list[str]]:
    paths: dict[tuple[str, str, str], list[str]] = {}
    for route in application.table_routes():
        if route.path.startswith(("/dicomweb", "/wado")):
            path = route.template.removeprefix("/dicomweb") or "/"
            paths.setdefault((route.tag, route.method, media_types(route)), []).append(f"`{path}`")
    return ([tag, method, "<br>".join(own), types] for (tag, method, types), own in paths.items())


named = {name: value for name, value in vars(statuses).items() if name.isupper()}
TABLES = {
    "version": __version__,
    "implementation": part10.IMPLEMENTATION_CLASS,
    "implementation_version": part10.IMPLEMENTATION_VERSION,
    "classes": table(
        "SOP class|UID|In `allow`|Levels",
        (
            [sop_classes.name(uid), uid, e.service, ", ".join(e.levels)]
            for uid, e in bridge_sop_classes.MODELS.items()
        ),
    ),
    "categories": table(
        "Resource|SOP classes",
        (
            [f"`/{e.name}`", ", ".join(map(sop_classes.name, e.sop_classes))]
            for e in sop_classes.CATEGORIES
        ),
    ),
    "syntaxes": table(
        "Transfer syntax|UID|A frame's media type|Decoded|Encoded",
        (
            [
                e.name,
                e.uid,
                e.media_type,
                yes(e.native or e.video or codecs.decodes(e)),
                yes(e in transcode.TARGETS),
            ]
            for e in transfer_syntaxes.SYNTAXES
        ),
    ),
    "keys": table(
        "Level|Attribute|Tag|Returned when empty",
        (
            [e.level.name.title(), e.name, tags.describe(e.path[-1]).split()[0], yes(e.always)]
            for e in attributes.INDEXED
        ),
    ),
    "order_keys": listed(worklist_items.RETURNED),
    "step_keys": listed(worklist_items.RETURNED_IN_STEP),
    "statuses": table(
        "Status|Meaning",
        sorted(
            [f"{v:04X}", k.replace("_", " ").capitalize()]
            for k, v in named.items()
            if isinstance(v, int)
        ),
    ),
    "failures": table(
        "Status|Cause", sorted([f"{v:04X}", meaning(k)] for k, v in statuses.FAILURES.items())
    ),
    "http_statuses": table("Status|Cause", ([v, meaning(k)] for k, v in problems.STATUSES.items())),
    "charsets": ", ".join(f"`{each}`" for each in charsets.TERMS),
    "transactions": table("Group|Method|Resources|Answers in", transactions()),
}

print(Template(Path(__file__).with_suffix(".in").read_text()).substitute(TABLES), end="")
