import errno
import os

import pytest

from app.storage.reserved_space import RESERVED_SIZE, ReservedSpace


def fail_to_allocate(monkeypatch, code):
    def posix_fallocate(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "posix_fallocate", posix_fallocate)


def test_a_failure_leaves_no_reserve_that_holds_nothing(tmp_path, monkeypatch):
    fail_to_allocate(monkeypatch, errno.ENOSPC)
    (reserve := ReservedSpace(tmp_path)).allocate()
    assert not reserve.release()


@pytest.mark.parametrize("can_allocate", [True, False])
def test_an_empty_reserve_is_made_again(tmp_path, monkeypatch, can_allocate):
    if not can_allocate:
        fail_to_allocate(monkeypatch, errno.EOPNOTSUPP)
    (tmp_path / "reserve").touch()
    ReservedSpace(tmp_path).allocate()
    assert (tmp_path / "reserve").stat().st_blocks * 512 >= RESERVED_SIZE
