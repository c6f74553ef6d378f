"""What an operator is told as tokens close HTTP."""

import pytest

from app.config import Settings
from app.services.auth.tokens import open_dimse_warning
from tests.rig.embedded import Embedded
from tests.rig.server import filmroom

WARNING = "DIMSE still admits anyone"


@pytest.mark.parametrize(
    ("settings", "is_open"),
    [
        ({}, True),
        ({"dicom": {"admit": "listed"}}, False),
        ({"host": "pacs.test"}, False),
        ({"host": "pacs.test", "dicom": {"admit": "anyone"}}, True),
        ({"dicom": {"tls": "optional", "client_certificates": True}}, True),
        ({"dicom": {"tls": "required", "client_certificates": True}}, False),
    ],
)
def test_which_settings_leave_dimse_open(settings, is_open):
    assert bool(open_dimse_warning(Settings(**settings))) == is_open


@pytest.mark.slow
def test_the_command_and_the_start_warn_and_no_token_is_born_expired(start, tmp_path):
    def create(name, *flags):
        return filmroom("token", "create", name, "--role", "admin", *flags, cwd=tmp_path)

    for expiry in ("0s", "2020-01-31"):
        refused = create("late", "--expires", expiry)
        assert (refused.returncode, refused.stdout) == (1, "") and "has passed" in refused.stderr
    server = start()
    assert server.get("/studies").is_success and WARNING not in server.log
    server.stop()
    first = create("first")
    assert WARNING in first.stderr and first.stdout.startswith("fr_")
    assert WARNING not in create("second").stderr
    assert WARNING in start().log


@pytest.mark.slow
def test_the_api_warns_with_the_first_token(tmp_path):
    with Embedded(Settings(data=tmp_path)) as server:
        url = f"{server.root}/api/v1/tokens"
        first = server.http.post(url, json={"name": "first", "role": "admin"})
        assert WARNING in first.headers["warning"]
        body = {"name": "second", "role": "admin"}
        second = server.http.post(url, json=body, auth=("", first.json()["token"]))
        assert second.status_code == 201 and "warning" not in second.headers
