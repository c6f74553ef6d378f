"""/api/v1/peers: the devices and archives that this one knows."""

from typing import Literal, Self
from urllib.parse import quote

from fastapi import Response
from pydantic import ConfigDict, TypeAdapter, ValidationError, model_validator

from app import config
from app.config import AeTitle
from app.config.integrations import without_credentials
from app.errors import BadRequest, InUse
from app.services.exchange import peers
from app.web.api.dependencies import Admin, Context, CurrentArchive, Writer
from app.web.api.paging import DEFAULT_LIMIT, Limit, Page, TextCursor
from app.web.api.parameters import PeerTitle
from app.web.api.route import management_router, problem_responses
from app.web.context import RequestContext

router = management_router("/peers", "Peers")

PeerSource = Literal["settings", "api"]

_AE_TITLE: TypeAdapter[str] = TypeAdapter(AeTitle)


class AddPeerRequest(config.Peer):
    model_config = ConfigDict(defer_build=False)  # or FastAPI warns when it is first used

    title: AeTitle
    """Its AE title."""


class Peer(AddPeerRequest):
    source: PeerSource = "api"
    """One from the settings file cannot be changed here."""

    @model_validator(mode="after")
    def _require_whole_oauth_settings(self) -> Self:
        """Do without the secret, which an answer leaves out."""
        return self


class SetPeerRequest(AddPeerRequest):
    title: AeTitle | None = None  # type: ignore[assignment]
    """If it is given, the same as in the path."""
    source: PeerSource = "api"
    """One from the settings file cannot be changed here."""


class PeerPage(Page):
    items: list[Peer]


@router.get("", operation_id="listPeers", summary="List peers", response_description="A page.")
def list_peers(
    archive: CurrentArchive, caller: Writer, limit: Limit = DEFAULT_LIMIT, cursor: TextCursor = None
) -> PeerPage:
    """By AE title."""
    remaining = [peer for peer in peers.list_peers(archive, caller) if peer.title > (cursor or "")]
    return PeerPage(
        items=[_encode_peer(peer) for peer in remaining[:limit]],
        next=remaining[limit - 1].title if len(remaining) > limit else None,
    )


@router.post(
    "",
    operation_id="addPeer",
    summary="Add a peer",
    status_code=201,
    response_description="It was added.",
    responses=problem_responses(409),
)
def add_peer(
    context: Context,
    archive: CurrentArchive,
    caller: Admin,
    body: AddPeerRequest,
    response: Response,
) -> Peer:
    """It is admitted, and can be sent to, at once."""
    if peers.find(archive, body.title):
        raise InUse(f"There is a peer called {body.title} already")
    return _save(context, body.title, body, response)


@router.get(
    "/{title:path}", operation_id="getPeer", summary="Get a peer", response_description="The peer."
)
def get_peer(archive: CurrentArchive, caller: Writer, title: PeerTitle) -> Peer:
    """The fields are those of `[peers.TITLE]` in the settings."""
    title = peers.get_destination(archive, title).title
    return _encode_peer(
        next(peer for peer in peers.list_peers(archive, caller) if peer.title == title)
    )


@router.put(
    "/{title:path}",
    operation_id="setPeer",
    summary="Set a peer",
    response_description="The peer.",
    responses={201: {"description": "It was added.", "model": Peer}, **problem_responses(409)},
)
def set_peer(
    context: Context, caller: Admin, title: PeerTitle, body: SetPeerRequest, response: Response
) -> Peer:
    """Adds the peer, or replaces all its fields."""
    try:
        title = _AE_TITLE.validate_python(title)
    except ValidationError as error:
        raise BadRequest(error.errors()[0]["msg"]) from error
    if body.title not in (None, title):
        raise BadRequest("The title in the body is not the one in the path")
    return _save(context, title, body, response)


@router.delete(
    "/{title:path}",
    operation_id="removePeer",
    summary="Remove a peer",
    status_code=204,
    response_description="It is gone.",
    responses=problem_responses(409),
)
def remove_peer(archive: CurrentArchive, caller: Admin, title: PeerTitle) -> None:
    """Its jobs stay, and go on if it is added again."""
    peers.remove(archive, caller, title)


def _save(context: RequestContext, title: str, body: config.Peer, response: Response) -> Peer:
    """Save the peer, and set the response's status and Location."""
    peer = config.Peer(**body.model_dump(include=set(config.Peer.model_fields)))
    is_new = peers.save(context.archive, context.caller, title, peer)
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = f"{context.root_url}{router.prefix}/{quote(title, safe='')}"
    return _encode_peer(peers.ListedPeer(title, peer, is_in_file=False))


def _encode_peer(listed: peers.ListedPeer) -> Peer:
    source: PeerSource = "settings" if listed.is_in_file else "api"
    shown = listed.peer.model_dump(exclude={"token", "client_secret"})
    if listed.peer.proxy:
        shown["proxy"] = without_credentials(listed.peer.proxy)
    return Peer(title=listed.title, source=source, **shown)
