"""pynetdicom as a client and as a peer of the archive."""

from contextlib import contextmanager
from types import SimpleNamespace

from pynetdicom import AE, _config, build_context, build_role, evt

from tests.rig import samples

STUDY_ROOT_FIND, STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.1", "1.2.840.10008.5.1.4.1.2.2.3"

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


def store(server, data_set, **options):
    """The status of a C-STORE."""
    with associated(server, data_set.SOPClassUID, **options) as association:
        return association.send_c_store(data_set).get("Status")


def find(server, model=STUDY_ROOT_FIND, called="FILMROOM", **keys):
    with associated(server, model, called=called) as association:
        *matches, (status, _) = association.send_c_find(samples.item(**keys), model)
    assert status.Status == 0
    return [found for _, found in matches]


def get(server, data_set, **options):
    """What a C-GET of its study brings."""
    got, sop_class = [], data_set.SOPClassUID
    options |= {
        "ext_neg": [build_role(sop_class, scp_role=True)],
        "evt_handlers": [(evt.EVT_C_STORE, lambda event: got.append(event.dataset) or 0)],
    }
    wanted = samples.item(QueryRetrieveLevel="STUDY", StudyInstanceUID=data_set.StudyInstanceUID)
    with associated(server, STUDY_ROOT_GET, sop_class, **options) as association:
        list(association.send_c_get(wanted, STUDY_ROOT_GET))
    return got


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
