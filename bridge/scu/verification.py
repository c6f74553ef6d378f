"""C-ECHO, as its user (PS3.4 A)."""

from app.dicom import sop_classes
from app.errors import PeerFailed
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge.scu.requestor import PLAIN, associated, expect_success
from bridge.upper_layer.messages import Command


def echo(archive: Archive, to: Destination) -> None:
    with associated(archive, to, [(sop_classes.VERIFICATION, PLAIN)]) as link:
        if not link.contexts:
            raise PeerFailed(f"{to.title} associates, but does not accept C-ECHO")
        expect_success(link.request(link.contexts[1], Command.C_ECHO, None))
