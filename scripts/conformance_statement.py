"""Print conformance.md: the text of conformance_statement.in, with tables from the code."""

import inspect
from collections import defaultdict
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
from app.web.routes import Route
from bridge import sop_classes as bridge_sop_classes


def markdown_table(headings: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = []
    for row in [headings, ["---"] * len(headings), *rows]:
        cells = " | ".join(str(cell) for cell in row)
        lines.append(f"| {cells} |")
    return "\n".join(lines)


def code_list(items: Iterable[str], separator: str = ", ") -> str:
    return separator.join(f"`{item}`" for item in items)


def keyword_list(keywords: str) -> str:
    return ", ".join(sorted(keywords.split()))


def yes_or_blank(value: object) -> str:
    return "Yes" if value else ""


def cause_of(error: type) -> str:
    """Return the first line of an error's docstring."""
    return (inspect.getdoc(error) or "").splitlines()[0]


def sop_class_table() -> str:
    rows = [
        [sop_classes.name_of(uid), uid, model.service, ", ".join(model.levels)]
        for uid, model in bridge_sop_classes.INFORMATION_MODELS.items()
    ]
    return markdown_table(["SOP class", "UID", "In `allow`", "Levels"], rows)


def category_table() -> str:
    rows = [
        [f"`/{category.name}`", ", ".join(map(sop_classes.name_of, category.sop_classes))]
        for category in sop_classes.CATEGORIES
    ]
    return markdown_table(["Resource", "SOP classes"], rows)


def transfer_syntax_table() -> str:
    rows = []
    for syntax in transfer_syntaxes.SYNTAXES:
        decoded = yes_or_blank(syntax.native or syntax.video or codecs.can_decode(syntax))
        encoded = yes_or_blank(syntax in transcode.TARGET_SYNTAXES)
        rows.append([syntax.name, syntax.uid, syntax.media_type, decoded, encoded])
    headings = ["Transfer syntax", "UID", "A frame's media type", "Decoded", "Encoded"]
    return markdown_table(headings, rows)


def query_key_table() -> str:
    rows = []
    for attribute in attributes.INDEXED:
        level = attribute.level.name.title()
        tag = tags.describe(attribute.path[-1]).split()[0]
        rows.append([level, attribute.name, tag, yes_or_blank(attribute.always)])
    return markdown_table(["Level", "Attribute", "Tag", "Returned when empty"], rows)


def dimse_status_table() -> str:
    """List each status that is a constant of `statuses`. Its name serves as its meaning."""
    rows = [
        [f"{status:04X}", name.replace("_", " ").capitalize()]
        for name, status in vars(statuses).items()
        if name.isupper() and not name.startswith("_") and isinstance(status, int)
    ]
    return markdown_table(["Status", "Meaning"], sorted(rows))


def dimse_failure_table() -> str:
    rows = [[f"{status:04X}", cause_of(error)] for error, status in statuses.FAILURES.items()]
    return markdown_table(["Status", "Cause"], sorted(rows))


def http_status_table() -> str:
    rows = [[status, cause_of(error)] for error, status in problems.STATUSES.items()]
    return markdown_table(["Status", "Cause"], rows)


def success_media_types(route: Route) -> str:
    success_status = min(route.responses)
    return code_list(route.responses[success_status].get("content", ()))


def transaction_table() -> str:
    """List the DICOMweb transactions. Routes that differ only in their path share a row."""
    paths_by_transaction = defaultdict(list)
    for route in application.table_routes():
        if route.path.startswith(("/dicomweb", "/wado")):
            transaction = (route.tag, route.method, success_media_types(route))
            path = route.template.removeprefix("/dicomweb") or "/"
            paths_by_transaction[transaction].append(path)
    rows = [
        [group, method, code_list(paths, separator="<br>"), media_types]
        for (group, method, media_types), paths in paths_by_transaction.items()
    ]
    return markdown_table(["Group", "Method", "Resources", "Answers in"], rows)


def main() -> None:
    template = Template(Path(__file__).with_suffix(".in").read_text())
    page = template.substitute(
        version=__version__,
        implementation=part10.IMPLEMENTATION_CLASS,
        implementation_version=part10.IMPLEMENTATION_VERSION,
        classes=sop_class_table(),
        categories=category_table(),
        syntaxes=transfer_syntax_table(),
        keys=query_key_table(),
        order_keys=keyword_list(worklist_items.RETURN_KEYS),
        step_keys=keyword_list(worklist_items.STEP_RETURN_KEYS),
        statuses=dimse_status_table(),
        failures=dimse_failure_table(),
        http_statuses=http_status_table(),
        charsets=code_list(charsets.DEFINED_TERMS),
        transactions=transaction_table(),
    )
    print(page, end="")


if __name__ == "__main__":
    main()
