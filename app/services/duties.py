"""Everything that the job runner does: each kind of job, and those that recur."""

import threading
from functools import partial

from app.services import commitment, custody, peers, syslog
from app.services.archive import Archive
from app.services.jobs import DAY, Runner, Work
from app.services.network import Network


def runner(archive: Archive, network: Network) -> Runner:
    kinds: dict[str, Work] = {
        peers.SEND: partial(peers.run_send, archive, network),
        commitment.COMMIT: partial(commitment.run, archive, network),
        custody.VERIFY: partial(custody.run_verify, archive),
    }
    if archive.settings.audit.syslog:
        threading.Thread(target=syslog.keep_forwarding, args=[archive], daemon=True).start()
    return Runner(archive, kinds, {custody.VERIFY: archive.settings.verify_days * DAY})
