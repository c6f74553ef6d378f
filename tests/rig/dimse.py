"""pynetdicom as a client of the archive."""

from contextlib import contextmanager

from pynetdicom import AE, build_context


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
