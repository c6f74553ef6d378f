"""An archive that loses its catalog or its disk now and then, for random histories to run on."""

import shutil
import tempfile
from collections import Counter
from pathlib import Path

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from app.config import Settings
from app.services.archive import Archive
from app.services.preservation import backup, copies, integrity
from app.services.recovery import reindex, restore, transfer
from app.services.startup import opening
from tests.rig import damage
from tests.rig.answers import DECIDED, answers
from tests.rig.calls import no_fault
from tests.rig.embedded import Embedded

PICK = st.integers(0, 59)
"""Chooses among things that exist by now."""


def pick(things, number):
    things = list(things)
    return things[number % len(things)]


class Disasters(RuleBasedStateMachine):
    policy = "hold"

    def __init__(self, new_catalog, tally):
        super().__init__()
        self.new_catalog, self.tally = new_catalog, tally
        self.folder = Path(tempfile.mkdtemp())
        self.data, self.copy, self.backups = self.folder / "data", self.folder / "copy", []
        self.catalog, self.admin = new_catalog(), None
        self.server = Embedded(self.settings)
        tally["sequences"] += 1

    def teardown(self):
        self.server.stop()
        shutil.rmtree(self.folder)

    @property
    def settings(self):
        storage = {"copies": [{"path": self.copy}]}
        return Settings(
            data=self.data, patient_conflicts=self.policy, catalog=self.catalog, storage=storage
        )

    @rule(anew=st.booleans())
    def back_up(self, anew):
        if anew:
            self.backups.append(self.folder / f"backup{len(self.backups)}")
        backup.back_up(self.server.archive, self.backups[-1], no_fault)
        with opening.prepare(
            transfer.archive_in_folder(self.server.archive, self.backups[-1]), "existing"
        ) as made:
            integrity.verify(made, no_fault)

    @rule(
        fate=st.sampled_from(["intact", "lost", "corrupt", "older"]),
        by_restore=st.booleans(),
        source=PICK,
    )
    def recover_the_catalog(self, fate, by_restore, source):
        before, source = self.answers(), pick(self.backups, source)
        self.server.stop()
        if fate == "corrupt" and not self.catalog:
            damage.corrupt_catalog(self.data)
        elif fate != "intact":
            self.lose_catalog()
        if fate == "older":
            with (
                Archive(self.settings) as archive,
                transfer.archive_in_folder(archive, source) as old,
            ):
                archive.catalog.migrate()
                transfer.copy_catalog(old, archive)
        if fate in ("lost", "corrupt") and by_restore:
            self.recover(lambda archive: restore.restore(archive, source, no_fault))
        elif not (fate == "older" and by_restore):  # which is left to the start
            self.recover(lambda archive: reindex.reindex(archive, no_fault))
        self.start_as(before)

    @rule(backup_too=st.booleans())
    def lose_the_first_disk(self, backup_too):
        before = self.answers()
        self.fill_the_copy()
        self.server.stop()
        shutil.rmtree(self.data)
        self.lose_catalog()
        source = self.backups[0] if backup_too else self.copy
        self.recover(lambda archive: restore.restore(archive, source, no_fault))
        self.start_as(before)

    def answers(self):
        rejected = self.server.get("/instances", includerejected="true", includefield="all")
        seen = answers(self.server, (*DECIDED, "rejections"))
        return seen | {"rejected": rejected.text.replace(self.server.root, "")}

    def fill_the_copy(self):
        archive, faults = self.server.archive, []
        copies.catch_up(archive, archive.copies[0], faults)
        assert not faults

    def lose_catalog(self):
        damage.lose_catalog(self.data)
        self.catalog = self.new_catalog()

    def recover(self, work):
        with Archive(self.settings) as archive:
            work(opening.prepare(archive, "recovery"))
        self.tally["recoveries"] += 1

    def start_as(self, before):
        """Every way out gives what it did, to the byte and in the same order."""
        self.server = Embedded(self.settings, self.admin)
        assert self.answers() == before
        integrity.verify(self.server.archive, no_fault)


def run(machine, request, database, sequences, steps):
    def new_catalog():
        return (
            {"url": request.getfixturevalue("new_database")()} if database == "postgresql" else {}
        )

    tally = Counter()
    run_state_machine_as_test(
        lambda: machine(new_catalog, tally),
        settings=settings(
            max_examples=sequences,
            stateful_step_count=steps,
            phases=[Phase.generate],  # shrinking takes far longer than reading the steps
            suppress_health_check=list(HealthCheck),
        ),
    )
    print(f"{database}: {dict(tally)}")
    assert tally["recoveries"] >= sequences
