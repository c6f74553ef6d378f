"""pynetdicom as a client and as a peer of the archive."""

from contextlib import contextmanager
from types import SimpleNamespace

from pynetdicom import AE, _config, build_context, evt

from tests.rig import samples

_config.LOG_HANDLER_LEVEL = "none"
_config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False


@contextmanager
def associated(server, *contexts, title="SCU", called="FILMROOM", **options):
    """A context is a SOP class, or one with its transfer syntaxes."""
    built = [
        build_context(*each) if isinstance(each, tuple) else build_context(each)
        for each in contexts
    ]
    association = AE(title).associate("127.0.0.1", server.port, built, called, **options)
    try:
        yield association
    finally:
        association.release()


def rejection(association):
    assert association.is_rejected
    reply = association.acceptor.primitive
    return reply.result, reply.result_source, reply.diagnostic


@contextmanager
def provider(*contexts, on_store=lambda event: 0, port=0, roles=(None, None), **options):
    """A peer on loopback that keeps the objects and the reports that it is sent."""
    peer = SimpleNamespace(stored=[], reports=[], associations=[])

    def store(event):
        status = on_store(event)
        if status in (0, 0xB000):
            peer.stored.append((event.request, samples.read(event.encoded_dataset())))
        return status

    def report(event):
        peer.reports.append(
            (event.assoc.requestor.ae_title, event.event_type, event.event_information)
        )
        return 0, None

    entity = AE("PEER")
    for each in contexts:
        entity.add_supported_context(*(each if isinstance(each, tuple) else (each, None)), *roles)
    handlers = [
        (evt.EVT_C_STORE, store),
        (evt.EVT_N_EVENT_REPORT, report),
        (evt.EVT_ACCEPTED, lambda event: peer.associations.append(event.assoc)),
    ]
    running = entity.start_server(
        ("127.0.0.1", port), block=False, evt_handlers=handlers, **options
    )
    peer.port = running.server_address[1]
    try:
        yield peer
    finally:
        entity.shutdown()
