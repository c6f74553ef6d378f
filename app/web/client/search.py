"""Search a peer by QIDO-RS."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import TypeAlias
from urllib.parse import quote, urlencode

from app.dicom import query_keys
from app.dicom.attributes import Level
from app.dicom.json_model import Attributes
from app.services.archive import Archive
from app.services.exchange.network import Destination
from app.services.search import Search
from app.web.client.resources import path_of, read_data_sets
from app.web.client.transport import expect_success, request_peer
from app.web.negotiation import DICOM_JSON

_QueryParameters: TypeAlias = list[tuple[str, str]]

_PAGE_SIZE = 500
_RESOURCES = {
    Level.PATIENT: "patients",
    Level.STUDY: "studies",
    Level.SERIES: "series",
    Level.INSTANCE: "instances",
}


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
    offset = 0
    previous_page = None
    while True:
        paging = [("limit", str(_PAGE_SIZE)), ("offset", str(offset))]
        page = _get_page(archive, destination, path, parameters + paging)
        if not page or page == previous_page:  # a peer that ignores the offset repeats its page
            return
        yield from page
        offset += len(page)
        previous_page = page


def _get_page(
    archive: Archive, destination: Destination, path: str, parameters: _QueryParameters
) -> list[Attributes]:
    query = urlencode(parameters, safe="*?,^", quote_via=quote)  # Orthanc 1.10 decodes no escapes
    headers = {"Accept": DICOM_JSON}
    with request_peer(archive, destination, "GET", f"{path}?{query}", headers) as response:
        is_within_study = path.count("/") > 1
        if response.status_code == 404 and is_within_study:  # the peer lacks the study
            return []
        expect_success(destination.title, response)
        return read_data_sets(archive, response)
