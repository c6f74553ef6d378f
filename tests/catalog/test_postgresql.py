"""PostgreSQL as operators set it up: behind a pooler, with schemas, roles and other encodings."""

import uuid

import pytest

from app.config import Settings
from app.errors import CannotStart, OutOfSpace, Unavailable
from app.services.archive import Archive
from app.services.preservation import migration
from app.services.startup import opening
from tests.rig import calls, postgres, tools
from tests.rig.samples import instance
from tests.rig.server import wait_for

IN_SCHEMA = "?options=-csearch_path%3Dpacs"


@pytest.fixture
def opened(tmp_path):
    archives = []

    def opener(url, folder="data", use="any"):
        archives.append(Archive(Settings(data=tmp_path / folder, catalog={"url": url})))
        return opening.prepare(archives[-1], use)

    yield opener
    for archive in archives:
        archive.__exit__()


def refusal(opened, url):
    with pytest.raises(CannotStart) as caught:
        opened(url)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def show(archive, *names):
    with archive.catalog.read() as connection:
        return [connection.exec_driver_sql(f"SHOW {name}").scalar() for name in names]


def schemas_with_a_catalog(url):
    return postgres.run(
        url, "SELECT schemaname FROM pg_tables WHERE tablename = 'audit' ORDER BY 1"
    )


def test_it_works_behind_a_session_pooler_with_the_options_of_the_url(postgres_server, opened):
    url = postgres_server.create()
    postgres.run(url, "CREATE SCHEMA pacs")
    with postgres.pgbouncer(postgres_server, "session") as pooled:
        archive = opened(pooled(url) + IN_SCHEMA)
        assert not calls.store(archive, instance())[0].error
        assert show(archive, "lock_timeout", "jit") == ["10s", "off"]
        assert schemas_with_a_catalog(url) == [("pacs",)]
        assert not archive.catalog.has_other_users()
        with pytest.raises(CannotStart, match="in use by another command"):
            opened(pooled(url) + IN_SCHEMA, "other node", "alone")


@pytest.mark.parametrize(
    ("mode", "settings"),
    [("transaction", ""), ("transaction", "server_round_robin = 1"), ("statement", "")],
)
def test_a_pooler_that_shares_sessions_is_refused_and_keeps_no_lock(
    postgres_server, opened, mode, settings
):
    url = f"{postgres_server.base}/postgres"
    with postgres.pgbouncer(postgres_server, mode, settings) as pooled:
        assert "pool_mode = session" in refusal(opened, pooled(url))
        locks = "pg_locks JOIN pg_database d ON d.oid = database WHERE locktype = 'advisory'"
        assert not postgres.run(url, f"SELECT 1 FROM {locks} AND datname = 'postgres'")


@pytest.mark.slow
def test_the_url_has_the_last_word_except_on_durability(new_database, opened):
    options = "-c%20lock_timeout%3D3s%20--DateStyle%3DISO,%5C%20DMY%20-csynchronous_commit%3Doff"
    url = new_database().replace("@", f"@127.0.0.1:{tools.free_port()},")  # the first host is down
    archive = opened(f"{url}?options={options}&application_name=ward&connect_timeout=4")
    *values, name = show(
        archive, "lock_timeout", "DateStyle", "synchronous_commit", "application_name"
    )
    assert values == ["3s", "ISO, DMY", "on"] and name.endswith(" ward")
    with archive.catalog.read() as connection:
        assert (
            connection.connection.driver_connection.info.get_parameters()["connect_timeout"] == "4"
        )
    assert "serch_path" in refusal(opened, f"{url}?options=-cserch_path%3Dpacs")


@pytest.mark.slow
def test_archives_in_two_schemas_share_neither_rows_nor_locks(new_database, opened):
    url = new_database()
    postgres.run(url, "CREATE SCHEMA pacs")
    first = opened(url)
    calls.store(first, instance())
    second = opened(url + IN_SCHEMA, "second")
    assert schemas_with_a_catalog(url) == [("pacs",), ("public",)]
    assert not calls.find(second) and not second.catalog.has_other_users()
    with first.locks.named("backup", alone=True), second.locks.named("backup", alone=True):
        opened(url + IN_SCHEMA, "second")
        assert second.catalog.has_other_users() and not first.catalog.has_other_users()
    url_of_blank_schema = url + IN_SCHEMA.replace("pacs", "blank")
    postgres.run(url, "CREATE SCHEMA blank")
    assert "take that out of the URL" in refusal(opened, url_of_blank_schema)


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_another_encoding_stops_the_start_and_a_migration(new_database, opened, tmp_path, encoding):
    url = new_database(f"ENCODING {encoding} TEMPLATE template0")
    assert f"has the encoding {encoding}" in refusal(opened, url)
    opened(None).__exit__()
    with pytest.raises(CannotStart, match=encoding):
        migration.migrate(Settings(data=tmp_path / "data", catalog={"url": url}), calls.no_fault)
    assert not schemas_with_a_catalog(url)


@pytest.mark.slow
def test_each_missing_right_is_named(new_database, opened):
    role, admin = f"r{uuid.uuid4().hex}", new_database()
    url = admin.replace("filmroom@", f"{role}@")
    postgres.run(admin, f"CREATE ROLE {role} LOGIN", "REVOKE ALL ON SCHEMA public FROM PUBLIC")
    assert "may use no schema in its search_path" in refusal(opened, url)
    postgres.run(admin, f"GRANT USAGE ON SCHEMA public TO {role}")
    assert f"GRANT CREATE ON SCHEMA public TO {role}" in refusal(opened, url)
    opened(admin)
    assert "may not read and write the catalog's table" in refusal(opened, url)
    grants = [
        f"GRANT ALL ON ALL {kind} IN SCHEMA public TO {role}" for kind in ("TABLES", "SEQUENCES")
    ]
    postgres.run(admin, *grants)
    archive = opened(url)
    assert not calls.store(archive, instance())[0].error
    postgres.run(admin, f"REVOKE INSERT ON instance FROM {role}")
    error = calls.store(archive, instance())[0].error
    assert isinstance(error, Unavailable) and "permission denied for table instance" in str(error)


@pytest.mark.slow
def test_a_passing_fault_is_an_outage_after_which_writes_work(postgres_server, opened):
    role, admin = f"r{uuid.uuid4().hex}", postgres_server.create()
    database = admin.rpartition("/")[2]
    postgres_server.run(f"CREATE ROLE {role} LOGIN", f"ALTER DATABASE {database} OWNER TO {role}")
    archive = opened(admin.replace("filmroom@", f"{role}@"))
    sessions = f"FROM pg_stat_activity WHERE usename = '{role}'"
    kill = f"SELECT pg_terminate_backend(pid, 10000) {sessions}"

    def error_of_store():
        return calls.store(archive, instance())[0].error

    postgres_server.run(kill)
    assert error_of_store() is None

    postgres_server.run(f"ALTER ROLE {role} CONNECTION LIMIT 0", kill)
    assert "too many connections" in str(error_of_store())
    postgres_server.run(f"ALTER ROLE {role} CONNECTION LIMIT -1")
    assert error_of_store() is None

    postgres_server.run(f"ALTER ROLE {role} SET default_transaction_read_only = on", kill)
    assert "The catalog is read-only" in str(error_of_store())
    with archive.catalog.read(), archive.catalog.read():  # both stay read-only in the pool
        assert len(calls.find(archive)) == 2
    postgres_server.run(f"ALTER ROLE {role} RESET default_transaction_read_only")
    assert error_of_store() is None

    def idle_until_ended(connection):
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 1")
        pid = connection.connection.driver_connection.info.backend_pid
        wait_for(lambda: not postgres_server.run(f"SELECT 1 {sessions} AND pid = {pid}"))
        connection.exec_driver_sql("SELECT 1")

    with pytest.raises(Unavailable):
        archive.catalog.write(idle_until_ended)
    in_german = "DO $$ BEGIN RAISE 'kein Platz' USING ERRCODE = 'disk_full'; END $$"
    with pytest.raises(OutOfSpace):
        archive.catalog.write(lambda connection: connection.exec_driver_sql(in_german))
    assert error_of_store() is None
