"""Search a peer by QIDO-RS."""

import re
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias
from urllib.parse import quote, urlencode

import orjson

from app.dicom import query_keys
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.errors import PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import AnswerCutShort, Destination
from app.services.search import Search
from app.web.client.resources import path_of, read_data_sets
from app.web.client.transport import expect_success, request_peer
from app.web.negotiation import DICOM_JSON
from app.wording import counted

_QueryParameters: TypeAlias = list[tuple[str, str]]

_PAGE_SIZE = 200  # the most that Azure's DICOM service takes
_SMALL_PAGE_SIZE = 25
"""For a peer that refuses the first size."""
_MORE_MATCHES = re.compile(
    r"(additional|more) (results|matches)|exceed|too many|truncated|cut short", re.IGNORECASE
)
"""The Warnings by which peers say that there are more matches (PS3.18 8.3.4.4.1)."""
_STATUSES_FOR_A_NARROWER_SEARCH = (413, 500)
"""The search is too wide; or, as with Orthanc, the peer has lost a file of one of the matches."""
_RESOURCES = {
    Level.PATIENT: "patients",
    Level.STUDY: "studies",
    Level.SERIES: "series",
    Level.INSTANCE: "instances",
}


class _Page(NamedTuple):
    matches: list[Attributes]
    has_more: bool
    """The peer warns that there are more matches."""


def echo(archive: Archive, to: Destination) -> None:
    """Check that a peer answers, by searching it for one study."""
    _get_page(archive, to, "/studies", [("limit", "1")])


def find(archive: Archive, to: Destination, wanted: Search) -> Generator[Attributes, None, None]:
    """Send a search to a peer by QIDO-RS, and yield each match."""
    parameters = _query_parameters(wanted.terms)
    if wanted.include_all:
        parameters.append(("includefield", "all"))
    elif wanted.include:
        included = ",".join(f"{tag:08X}" for tag in sorted(wanted.include))
        parameters.append(("includefield", included))
    if wanted.fuzzy:
        parameters.append(("fuzzymatching", "true"))
    path = f"{path_of(wanted.within)}/{_RESOURCES[wanted.level]}"
    yield from _get_all_pages(archive, to, path, parameters)


def find_orders(
    archive: Archive, to: Destination, terms: Mapping[query_keys.Path, Sequence[str]]
) -> Iterator[Attributes]:
    """Search a peer's modality worklist, and yield each matching item."""
    return _get_all_pages(
        archive, to, "/modality-scheduled-procedure-steps", _query_parameters(terms)
    )


def _query_parameters(terms: Mapping[query_keys.Path, Sequence[str]]) -> _QueryParameters:
    parameters = []
    for path, texts in terms.items():
        name = ".".join(f"{tag:08X}" for tag in path)
        parameters += [(name, text) for text in texts]
    return parameters


def _get_all_pages(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> Iterator[Attributes]:
    """Yield a search's matches until a page is empty. A peer may cap its pages and not say so."""
    title = destination.title
    page, page_size = _get_first_page(archive, destination, path, parameters)
    seen_digests: set[int] = set()
    offset = 0
    has_overlap = False
    while page.matches:
        digests = [hash(orjson.dumps(match)) for match in page.matches]
        new_matches = [
            match
            for match, digest in zip(page.matches, digests, strict=True)
            if digest not in seen_digests
        ]
        if not new_matches:  # the peer ignores the offset, so only a short page was all
            if page.has_more or len(page.matches) == page_size:
                raise AnswerCutShort(f"{title} repeats its page after {counted(offset, 'match')}")
            break
        yield from new_matches
        has_overlap |= len(new_matches) < len(page.matches)
        seen_digests.update(digests)
        offset += len(page.matches)
        promises_more = page.has_more
        try:
            page = _get_page(archive, destination, path, parameters + _paging(page_size, offset))
        except PeerRefused as error:
            raise AnswerCutShort(f"{error}, after {counted(offset, 'match')}") from error
        page = page._replace(has_more=page.has_more or (promises_more and not page.matches))
    if page.has_more:
        raise AnswerCutShort(f"{title} stopped after {counted(offset, 'match')}")
    if has_overlap:  # its order is not stable, so the repeats may have displaced other matches
        raise AnswerCutShort(f"The pages of {title} overlap")


def _get_first_page(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> tuple[_Page, int]:
    """Return a search's first page, and the page size that the peer has accepted."""
    with suppress(PeerRefused):
        page = _get_page(archive, destination, path, parameters + _paging(_PAGE_SIZE, 0))
        return page, _PAGE_SIZE
    page = _get_page(archive, destination, path, parameters + _paging(_SMALL_PAGE_SIZE, 0))
    return page, _SMALL_PAGE_SIZE


def _paging(limit: int, offset: int) -> _QueryParameters:
    return [("limit", str(limit)), ("offset", str(offset))]


def _get_page(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> _Page:
    query = urlencode(parameters, safe="*?,^", quote_via=quote)  # Orthanc 1.10 decodes no escapes
    headers = {"Accept": DICOM_JSON}
    with request_peer(archive, destination, "GET", f"{path}?{query}", headers) as response:
        is_within_study = path.count("/") > 1
        if response.status_code == 404 and is_within_study:  # the peer lacks the study
            return _Page([], has_more=False)
        answer = f"{destination.title} answered with status {response.status_code}"
        if response.status_code in _STATUSES_FOR_A_NARROWER_SEARCH:
            raise AnswerCutShort(answer)
        if response.status_code in (400, 404, 405) and not is_within_study:
            raise PeerRefused(f"{answer}; check the keys, and that its url is a DICOMweb root")
        expect_success(destination.title, response)
        has_more = _MORE_MATCHES.search(response.headers.get("warning", "")) is not None
        return _Page(read_data_sets(archive, response), has_more)
