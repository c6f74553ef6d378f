"""C-FIND (PS3.4 C.4.1)."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import orjson

from app.dicom import charsets, dataset, json_model, keys, matching, statuses, tags, writer
from app.dicom.attributes import Level
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element, text_element
from app.dicom.json_model import Attributes
from app.errors import BadRequest
from app.services import search
from app.services.search import Search
from bridge import messages
from bridge.messages import Message
from bridge.models import MODELS
from bridge.session import Session

LEVEL = tags.tag("QueryRetrieveLevel")

_LEVELS = {
    "PATIENT": Level.PATIENT,
    "STUDY": Level.STUDY,
    "SERIES": Level.SERIES,
    "IMAGE": Level.INSTANCE,
}
_RETRIEVE_TITLE = tags.tag("RetrieveAETitle")
_AVAILABILITY = tags.tag("InstanceAvailability")
_UTF_8 = Charset("utf_8", "utf_8")


def level_of(request: Message, written: str) -> str:
    levels = MODELS[request.context.sop_class].levels
    if written.upper() not in levels:
        raise BadRequest(f"QueryRetrieveLevel has to be {', '.join(levels)}")
    return written.upper()


def find(session: Session, request: Message) -> None:
    identifier, link = session.data_set(request), session.link
    level = level_of(request, dataset.text(identifier, LEVEL))
    own_label = dataset.text(identifier, tags.CHARACTER_SET)
    asked = {tag: each for tag, each in identifier.items() if _is_key(tag)}
    terms = dict(_terms(asked, session.charset.named(own_label) if own_label else session.charset))
    is_fuzzy = request.context.sop_class in session.fuzzy_classes
    wanted = Search(_LEVELS[level], terms=terms, fuzzy=is_fuzzy, include=frozenset(asked))
    results = search.search(session.archive, session.caller, wanted)
    inner = {
        key.tag: key for key in keys.parse(terms, is_fuzzy) if isinstance(key, keys.SequenceKey)
    }
    constant = {
        LEVEL: text_element("CS", level),
        _RETRIEVE_TITLE: text_element("AE", session.called),
    }
    pending = cache(lambda status: messages.command_set(request.response(status), True))
    for match in results.matches:
        if link.is_cancelled(request):
            return link.respond(request, statuses.CANCELLED)
        chosen = _chosen(match.attributes, asked, inner)
        is_whole = len(chosen) == len(asked) and all(map(_is_usable, asked.values()))
        chosen |= _chosen(match.attributes, {_AVAILABILITY: Element("CS", b"")}, {})
        answer = _in_charset(json_model.decode(chosen), session.peer.charset, own_label) | constant
        status = statuses.PENDING if is_whole else statuses.PENDING_WITHOUT_SOME_KEYS
        link.send(request.context, pending(status), writer.encode(answer, request.context.syntax))
    if results.capped or results.cut_short:
        comment = (
            f"Stopped at limits.{'matches' if results.capped else 'scanned'}; narrow the query"
        )
        return link.respond(request, statuses.OUT_OF_RESOURCES, ErrorComment=comment)
    return link.respond(request, statuses.SUCCESS)


def _is_key(tag: int) -> bool:
    return bool(tag & 0xFFFF) and tag not in (
        LEVEL,
        _RETRIEVE_TITLE,
        tags.CHARACTER_SET,
        0x00080001,
    )


def _is_usable(key: Element) -> bool:
    """Binary values cannot be matched. A private one that came as UN is most often text."""
    return (
        not key.value
        or key.vr not in tags.BINARY_VRS
        or (key.vr == "UN" and isinstance(key.value, bytes))
    )


def _terms(
    asked: DataSet, charset: Charset, outer: keys.Path = ()
) -> Iterator[tuple[keys.Path, list[str]]]:
    """The keys that have values, as they would be written in a URL."""
    for tag, key in asked.items():
        vr, value = key
        if isinstance(value, list):
            if len(value) > 1:
                raise BadRequest(f"{tags.describe(tag)} has more than one item")
            for item in value:
                yield from _terms(
                    {t: e for t, e in item.items() if _is_key(t)}, charset, (*outer, tag)
                )
        elif value and isinstance(value, bytes) and _is_usable(key):
            if vr in tags.TEXT_VRS or vr == "UN":
                written = charset.decode(value).rstrip(" \0")
            else:
                (numbers,) = orjson.loads(json_model.encode({tag: key}, charset)).values()
                written = "\\".join(map(str, numbers.get("Value", ())))
            yield (*outer, tag), [written]


def _chosen(known: Attributes, asked: DataSet, inner: dict[int, keys.SequenceKey]) -> Attributes:
    """What was asked for. A sequence key with an item gets the matching items, cut to its keys."""
    chosen = {}
    for tag in asked:
        key = f"{tag:08X}"
        if key not in known:
            continue
        chosen[key] = known[key]
        if known[key]["vr"] == "SQ" and (
            template := next(filter(None, dataset.items(asked, tag)), None)
        ):
            tests = inner[tag].keys if tag in inner else ()
            deeper = {each.tag: each for each in tests if isinstance(each, keys.SequenceKey)}
            blank = {
                f"{t:08X}": json_model.attribute(e.vr) for t, e in template.items() if _is_key(t)
            }
            items = (
                item for item in json_model.values_of(known, key) if matching.matches(item, tests)
            )
            chosen[key] = json_model.attribute(
                "SQ", *(_chosen(blank | i, template, deeper) for i in items)
            )
    return chosen


def _in_charset(answer: DataSet, peers_own: str | None, requests_own: str) -> DataSet:
    """The peer's set if it has one. Otherwise the query's, or Latin-1, if the text fits."""
    if peers_own is not None:
        return dataset.recoded(answer, _UTF_8, peers_own, errors="replace")
    for label in (requests_own if charsets.is_known(requests_own) else "", "ISO_IR 100"):
        with suppress(UnicodeEncodeError):
            return dataset.recoded(answer, _UTF_8, label)
    return answer
