"""Send C-ECHO to a peer (PS3.4 A)."""

from app.dicom import sop_classes
from app.errors import PeerFailed
from app.services.archive import Archive
from app.services.exchange.network import Destination
from bridge.scu.requestor import (
    FIRST_CONTEXT_ID,
    UNCOMPRESSED,
    Proposal,
    expect_success,
    open_association,
)
from bridge.upper_layer.messages import Command


def echo(archive: Archive, to: Destination) -> None:
    """Check that a peer answers a C-ECHO with success, and raise `PeerFailed` if it does not."""
    with open_association(
        archive, to, [Proposal(sop_classes.VERIFICATION, UNCOMPRESSED)]
    ) as association:
        if not association.contexts:
            raise PeerFailed(f"{to.title} associates, but does not accept C-ECHO")
        context = association.contexts[FIRST_CONTEXT_ID]
        expect_success(association.request(context, Command.C_ECHO, data=None))
