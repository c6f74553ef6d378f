"""C-FIND (PS3.4 C.4.1)."""

from collections.abc import Iterable, Iterator
from functools import cache

import orjson

from app.dicom import dataset, json_model, matching, query_keys, statuses, tags, writer
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.dicom.json_model import Attributes
from app.errors import BadRequest
from app.services.exchange import spanning
from app.services.search import Match, Search
from bridge.identifiers import LEVEL, LEVELS, in_charset
from bridge.scp.session import Session
from bridge.sop_classes import MODELS
from bridge.upper_layer import messages
from bridge.upper_layer.messages import Message

_RETRIEVE_TITLE = tags.tag("RetrieveAETitle")
_AVAILABILITY = tags.tag("InstanceAvailability")
_ANY = Element("CS", b"")


def level_of(request: Message, written: str) -> str:
    levels = MODELS[request.context.sop_class].levels
    if written.upper() not in levels:
        raise BadRequest(f"QueryRetrieveLevel has to be {', '.join(levels)}")
    return written.upper()


def find(session: Session, request: Message) -> None:
    asked, link = Question(session, request), session.link
    level = level_of(request, dataset.text(asked.identifier, LEVEL))
    wanted = Search(
        LEVELS[level], terms=asked.terms, fuzzy=asked.is_fuzzy, include=frozenset(asked.keys)
    )
    results = spanning.search(session.archive, session.networks, session.caller, wanted)
    if not asked.answer(results.matches, level):
        return None
    if results.capped or results.cut_short:
        comment = (
            f"Stopped at limits.{'matches' if results.capped else 'scanned'}; narrow the query"
        )
        return link.respond(request, statuses.OUT_OF_RESOURCES, ErrorComment=comment)
    if results.warnings and session.peer.warnings:
        comment = statuses.comment_on(results.warnings[0])
        return link.respond(request, statuses.WARNING, ErrorComment=comment)
    return link.respond(request, statuses.SUCCESS)


class Question:
    """A C-FIND request, of any information model."""

    def __init__(self, session: Session, request: Message) -> None:
        self._session, self._request = session, request
        self.identifier = session.data_set(request)
        self._label = dataset.text(self.identifier, tags.CHARACTER_SET)
        self.keys = {tag: each for tag, each in self.identifier.items() if _is_key(tag)}
        charset = session.charset.named(self._label) if self._label else session.charset
        self.terms = dict(_terms(self.keys, charset))
        self.is_fuzzy = request.context.sop_class in session.fuzzy_classes

    def answer(self, matches: Iterable[Match], level: str | None) -> bool:
        """Send each match, of a level or else of the worklist. False if it was cancelled."""
        session, request, asked, link = self._session, self._request, self.keys, self._session.link
        parsed = query_keys.parse(self.terms, self.is_fuzzy) if level else ()
        inner = {key.tag: key for key in parsed if isinstance(key, query_keys.SequenceKey)}
        blanks = {} if level else _blanks(asked)
        own = json_model.by_keyword(QueryRetrieveLevel=level, RetrieveAETitle=session.called)
        pending = cache(lambda status: messages.command_set(request.response(status), True))
        for match in matches:
            if link.is_cancelled(request):
                link.respond(request, statuses.CANCELLED)
                return False
            chosen = _chosen(blanks | match.attributes, asked, inner)
            is_whole = len(chosen) == len(asked) and all(map(_is_usable, asked.values()))
            if level:
                told = (_AVAILABILITY, *[_RETRIEVE_TITLE] * match.is_remote)
                chosen |= own | _chosen(match.attributes, dict.fromkeys(told, _ANY), {})
            answer = in_charset(json_model.decode(chosen), session.peer.charset, self._label)
            status = statuses.PENDING if is_whole else statuses.PENDING_WITHOUT_SOME_KEYS
            link.send(
                request.context, pending(status), writer.encode(answer, request.context.syntax)
            )
        return True


def _blanks(asked: DataSet) -> Attributes:
    return {f"{t:08X}": json_model.attribute(e.vr) for t, e in asked.items() if _is_key(t)}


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
    asked: DataSet, charset: Charset, outer: query_keys.Path = ()
) -> Iterator[tuple[query_keys.Path, list[str]]]:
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


def _chosen(
    known: Attributes, asked: DataSet, inner: dict[int, query_keys.SequenceKey]
) -> Attributes:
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
            deeper = {each.tag: each for each in tests if isinstance(each, query_keys.SequenceKey)}
            blank = _blanks(template)
            items = (
                item for item in json_model.values_of(known, key) if matching.matches(item, tests)
            )
            chosen[key] = json_model.attribute(
                "SQ", *(_chosen(blank | i, template, deeper) for i in items)
            )
    return chosen
