"""Serve C-FIND (PS3.4 C.4.1)."""

from collections.abc import Iterable, Iterator
from functools import cache

import orjson

from app.dicom import dataset, json_model, matching, query_keys, statuses, tags, time_zones, writer
from app.dicom.attributes import TIMEZONE
from app.dicom.charsets import Charset
from app.dicom.dataset import DataSet, Element
from app.dicom.json_model import Attributes
from app.errors import BadRequest
from app.services.exchange import spanning
from app.services.search import Match, Search
from bridge.identifiers import LEVELS, QUERY_RETRIEVE_LEVEL, recode_for_peer
from bridge.scp.session import Session
from bridge.sop_classes import INFORMATION_MODELS
from bridge.upper_layer import messages
from bridge.upper_layer.messages import Message

_RETRIEVE_AE_TITLE = tags.tag("RetrieveAETitle")
_INSTANCE_AVAILABILITY = tags.tag("InstanceAvailability")
_LENGTH_TO_END = 0x00080001  # retired
_NOT_KEYS = (QUERY_RETRIEVE_LEVEL, _RETRIEVE_AE_TITLE, tags.CHARACTER_SET, _LENGTH_TO_END)


def parse_level(request: Message, text: str) -> str:
    """Return a Query/Retrieve Level in upper case, and refuse a level that the model lacks."""
    levels = INFORMATION_MODELS[request.context.sop_class].levels
    level = text.upper()
    if level not in levels:
        raise BadRequest(f"QueryRetrieveLevel has to be {', '.join(levels)}")
    return level


def find(session: Session, request: Message) -> None:
    """Answer a Query/Retrieve C-FIND: a pending response for each match, then the final status."""
    query = FindRequest(session, request)
    level = parse_level(request, dataset.get_text(query.identifier, QUERY_RETRIEVE_LEVEL))
    search = Search(
        LEVELS[level],
        terms=query.terms,
        fuzzy=query.is_fuzzy,
        include=frozenset(query.keys),
        time_zone=query.time_zone,
    )
    results = spanning.search(session.archive, session.networks, session.caller, search)
    has_sent_all = query.send_matches(results.matches, level)
    if not has_sent_all:
        return
    if results.capped or results.cut_short:
        limit = "matches" if results.capped else "scanned"
        comment = f"Stopped at limits.{limit}; narrow the query"
        session.respond_with_comment(request, statuses.OUT_OF_RESOURCES, comment)
    elif results.warnings and session.peer.warnings:
        session.respond_with_comment(request, statuses.WARNING, results.warnings[0])
    else:
        session.link.respond(request, statuses.SUCCESS)


class FindRequest:
    """A C-FIND request, of any information model."""

    def __init__(self, session: Session, request: Message) -> None:
        self._session = session
        self._request = request
        self.identifier = session.read_data_set(request)
        label = dataset.get_text(self.identifier, tags.CHARACTER_SET)
        self._charset_label = session.charset.standard_label(label)
        self.keys = _keys_in(self.identifier)
        """The attributes to match and to return."""
        charset = session.charset
        if self._charset_label:
            charset = charset.for_label(self._charset_label)
        self.terms = query_keys.without_lone_asterisks(dict(_search_terms(self.keys, charset)))
        """The values to match, by the path of their attribute."""
        self.is_fuzzy = request.context.sop_class in session.fuzzy_classes
        adjusts_times = request.context.sop_class in session.time_zone_classes
        self.time_zone = time_zones.zone_of_query(self.terms) if adjusts_times else None
        """The offset from UTC, in minutes, to adjust times to, if that was negotiated."""

    def send_matches(self, matches: Iterable[Match], level: str | None) -> bool:
        """Send a pending response for each match. `level` is None for a worklist query.

        If the peer cancels, send the final response too, and return False.
        """
        session = self._session
        request = self._request
        association = session.link
        if level:
            terms = time_zones.convert_terms(self.terms, self.time_zone)
            sequence_keys = _sequence_keys(query_keys.parse(terms, self.is_fuzzy))
            blanks = {}
        else:
            sequence_keys = {}
            blanks = _blank_attributes(self.keys)
        added = json_model.by_keyword(QueryRetrieveLevel=level, RetrieveAETitle=session.called)
        can_match_all_keys = all(_can_match(key) for key in self.keys.values())

        @cache
        def command_set(status: int) -> bytes:
            return messages.encode_command_set(request.response_elements(status), has_data_set=True)

        for match in matches:
            if association.is_cancelled(request):
                association.respond(request, statuses.CANCELLED)
                return False
            attributes = _select_keys(blanks | match.attributes, self.keys, sequence_keys)
            has_all_keys = can_match_all_keys and len(attributes) == len(self.keys)
            _state_time_zone(attributes, match)
            if level:
                attributes |= added | _whereabouts(match)
            identifier = recode_for_peer(
                json_model.decode(attributes), session.peer.charset, self._charset_label
            )
            status = statuses.PENDING if has_all_keys else statuses.PENDING_WITHOUT_SOME_KEYS
            association.send(
                request.context,
                command_set(status),
                writer.encode(identifier, request.context.syntax),
            )
        return True


def _state_time_zone(answer: Attributes, match: Match) -> None:
    """Give an answer the match's Timezone Offset From UTC, if it has times or was asked for that.

    The attribute is never sent empty (PS3.4 C.4.1.1.3.2, K.4.1.1.3.2).
    """
    was_asked_for = answer.pop(TIMEZONE, None) is not None
    has_zone = bool(json_model.values_of(match.attributes, TIMEZONE))
    if has_zone and (was_asked_for or time_zones.has_times(answer)):
        answer[TIMEZONE] = match.attributes[TIMEZONE]


def _whereabouts(match: Match) -> Attributes:
    """Return a match's Instance Availability and, if a peer holds it, its Retrieve AE Title."""
    keys = {_INSTANCE_AVAILABILITY: Element("CS", b"")}
    if match.is_remote:
        keys[_RETRIEVE_AE_TITLE] = Element("AE", b"")
    return _select_keys(match.attributes, keys, sequence_keys={})


def _keys_in(identifier: DataSet) -> DataSet:
    """Return an identifier's keys, without group lengths and elements that steer the query."""
    return {tag: element for tag, element in identifier.items() if _is_key(tag)}


def _is_key(tag: int) -> bool:
    is_group_length = tag & 0xFFFF == 0
    return not is_group_length and tag not in _NOT_KEYS


def _blank_attributes(identifier: DataSet) -> Attributes:
    """Return an empty attribute for each key, to stand in where a match has no value."""
    return {
        f"{tag:08X}": json_model.attribute(key.vr)
        for tag, key in identifier.items()
        if _is_key(tag)
    }


def _sequence_keys(keys: Iterable[object]) -> dict[int, query_keys.SequenceKey]:
    return {key.tag: key for key in keys if isinstance(key, query_keys.SequenceKey)}


def _can_match(key: Element) -> bool:
    """Tell whether a key can be matched, which a key with a binary value cannot.

    A private key that came as UN is most often text, so it counts as text.
    """
    if not key.value or key.vr not in tags.BINARY_VRS:
        return True
    return key.vr == "UN" and isinstance(key.value, bytes)


def _search_terms(
    keys: DataSet, charset: Charset, parent_path: query_keys.Path = ()
) -> Iterator[tuple[query_keys.Path, list[str]]]:
    """Yield the path and the text of each key that has a value, as a QIDO-RS URL would give it."""
    for tag, key in keys.items():
        vr, value = key
        path = (*parent_path, tag)
        if isinstance(value, list):
            if len(value) > 1:
                raise BadRequest(f"{tags.describe(tag)} has more than one item")
            for item in value:
                yield from _search_terms(_keys_in(item), charset, path)
        elif value and isinstance(value, bytes) and _can_match(key):
            if vr in tags.TEXT_VRS or vr == "UN":
                text = charset.decode(value).rstrip(" \0")
            else:
                (attribute,) = orjson.loads(json_model.encode({tag: key}, charset)).values()
                text = "\\".join(str(number) for number in attribute.get("Value", ()))
            yield path, [text]


def _select_keys(
    attributes: Attributes, keys: DataSet, sequence_keys: dict[int, query_keys.SequenceKey]
) -> Attributes:
    """Return the attributes that the keys ask for.

    A sequence key that has an item gets only the matching items, each cut down to that item's keys.
    """
    selected = {}
    for tag in keys:
        json_key = f"{tag:08X}"
        if json_key not in attributes:
            continue
        selected[json_key] = attributes[json_key]
        if attributes[json_key]["vr"] != "SQ":
            continue
        item_keys = next((item for item in dataset.get_items(keys, tag) if item), None)
        if item_keys is None:
            continue
        conditions = sequence_keys[tag].keys if tag in sequence_keys else ()
        nested_sequence_keys = _sequence_keys(conditions)
        blanks = _blank_attributes(item_keys)
        items = [
            _select_keys(blanks | item, item_keys, nested_sequence_keys)
            for item in json_model.values_of(attributes, json_key)
            if matching.matches(item, conditions)
        ]
        selected[json_key] = json_model.attribute("SQ", *items)
    return selected
