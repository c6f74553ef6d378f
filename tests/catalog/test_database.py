import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from app.catalog.tables import METADATA
from app.errors import CannotStart
from app.services.startup import opening


def test_the_migrations_build_the_tables_that_the_code_declares(open_archive):
    with open_archive().catalog.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), METADATA) == []


def test_a_newer_catalog_is_refused(open_archive):
    archive = open_archive()
    archive.catalog.write(
        lambda c: c.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    )
    with pytest.raises(CannotStart, match="newer than this program"):
        opening.prepare(archive)
