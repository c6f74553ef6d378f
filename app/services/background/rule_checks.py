"""Check the rules in the settings at the start: the routes, the pulls and the prefetches."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from app.config import Settings
from app.dicom import query_keys, transfer_syntaxes
from app.errors import BadRequest, CannotStart
from app.imaging import transcode
from app.services.archive import Archive
from app.services.exchange import peers

log = logging.getLogger(__name__)


class _Rule(NamedTuple):
    setting: str
    """Its name in the settings, such as `routes.0`."""
    match: Mapping[str, Any]
    peer_titles: set[str]


def check_rules(archive: Archive) -> None:
    """Raise `CannotStart` for a rule that is mistyped, which would otherwise just never match.

    A rule that names an unknown peer only gets a warning, as the peer may be added later.
    """
    for rule in _rules_in(archive.settings):
        try:
            query_keys.parse(query_keys.texts_by_path(rule.match))
        except BadRequest as error:
            raise CannotStart(f"The setting {rule.setting}.match is not valid: {error}") from error
        unknown_titles = {title for title in rule.peer_titles if not peers.find(archive, title)}
        for title in unknown_titles:
            log.warning(
                "%s names %s, which is not a peer; its jobs wait until it is", rule.setting, title
            )
    for number, route in enumerate(archive.settings.routes):
        if route.syntax and transfer_syntaxes.by_uid(route.syntax) not in transcode.TARGET_SYNTAXES:
            raise CannotStart(f"The setting routes.{number}.syntax has no encoder: {route.syntax}")


def _rules_in(settings: Settings) -> Iterator[_Rule]:
    for number, route in enumerate(settings.routes):
        yield _Rule(f"routes.{number}", route.match, {route.to})
    for name, pull in settings.pulls.items():
        yield _Rule(f"pulls.{name}", pull.match, {pull.peer})
    for name, prefetch in settings.prefetch.items():
        titles = {prefetch.peer, prefetch.worklist or prefetch.peer}
        yield _Rule(f"prefetch.{name}", prefetch.match, titles)
