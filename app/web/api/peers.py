"""/api/v1/peers."""

from typing import Literal
from urllib.parse import quote

from pydantic import TypeAdapter, ValidationError
from starlette.responses import Response

from app import config
from app.config import AeTitle
from app.errors import BadRequest, InUse
from app.services.exchange import peers
from app.web.api import shapes
from app.web.api.shapes import API, PAGING, Page, content, described
from app.web.context import Call
from app.web.routes import Route, answer

_TITLE: TypeAdapter[str] = TypeAdapter(AeTitle)


class NewPeer(config.Peer):
    title: AeTitle
    """Its AE title."""


class Peer(NewPeer):
    source: Literal["settings", "api"] = "api"
    """One from the settings file cannot be changed here."""


class Replacement(Peer):
    title: AeTitle | None = None  # type: ignore[assignment]
    """If it is given, the same as in the path."""


def list_peers(call: Call) -> Response:
    """By AE title."""
    size, after = shapes.page_size(call), call.text("cursor") or ""
    found = [each for each in peers.listed(call.archive, call.caller) if each.title > after]
    cursor = found[size - 1].title if len(found) > size else None
    return shapes.reply(Page(items=[_shown(each) for each in found[:size]], next=cursor))


def get_peer(call: Call) -> Response:
    """The fields are those of `[peers.TITLE]` in the settings."""
    title = peers.destination(call.archive, call.path["title"]).title
    known = peers.listed(call.archive, call.caller)
    return shapes.reply(_shown(next(each for each in known if each.title == title)))


def add_peer(call: Call) -> Response:
    """It is admitted, and can be sent to, at once."""
    new = shapes.read(call, NewPeer)
    if peers.find(call.archive, new.title):
        raise InUse(f"There is a peer called {new.title} already")
    return _save(call, new.title, new)


def put_peer(call: Call) -> Response:
    """Adds the peer, or replaces all its fields."""
    try:
        title = _TITLE.validate_python(call.path["title"])
    except ValidationError as error:
        raise BadRequest(error.errors()[0]["msg"]) from error
    given = shapes.read(call, Replacement)
    if given.title not in (None, title):
        raise BadRequest("The title in the body is not the one in the path")
    return _save(call, title, given)


def remove_peer(call: Call) -> Response:
    """Its jobs stay, and go on if it is added again."""
    peers.remove(call.archive, call.caller, call.path["title"])
    return Response(status_code=204)


def _save(call: Call, title: str, given: config.Peer) -> Response:
    peer = config.Peer(**given.model_dump(include=set(config.Peer.model_fields)))
    is_new = peers.save(call.archive, call.caller, title, peer)
    location = f"{call.root_url}{_ALL}/{quote(title, safe='')}"
    return shapes.reply(
        _shown(peers.Listed(title, peer, is_in_file=False)), 201 if is_new else 200, location
    )


def _shown(listed: peers.Listed) -> Peer:
    source: Literal["settings", "api"] = "settings" if listed.is_in_file else "api"
    return Peer(title=listed.title, source=source, **listed.peer.model_dump(exclude={"token"}))


_ALL, _ONE = f"{API}/peers", API + "/peers/{title:path}"
_PEER, _ADDED = {200: described("The peer.", Peer)}, {201: described("It was added.", Peer)}
_WRITING = [400, 403, 409]

ROUTES = (
    Route(
        "GET",
        _ALL,
        list_peers,
        "List peers",
        "Peers",
        {200: described("A page.", Page[Peer])},
        [400],
        PAGING,
        role="writer",
    ),
    Route(
        "POST",
        _ALL,
        add_peer,
        "Add a peer",
        "Peers",
        _ADDED,
        _WRITING,
        body=content(NewPeer),
        role="admin",
    ),
    Route("GET", _ONE, get_peer, "Get a peer", "Peers", _PEER, [404], role="writer"),
    Route(
        "PUT",
        _ONE,
        put_peer,
        "Set a peer",
        "Peers",
        _PEER | _ADDED,
        _WRITING,
        body=content(Replacement),
        role="admin",
    ),
    Route(
        "DELETE",
        _ONE,
        remove_peer,
        "Remove a peer",
        "Peers",
        {204: answer("It is gone.")},
        [404, 409],
        role="admin",
    ),
)
