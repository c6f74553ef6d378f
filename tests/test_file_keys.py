"""The keys of stored files, whose arrival times are the catalog's row IDs too."""

from app import file_keys


def test_processes_that_read_the_same_time_make_different_keys(monkeypatch):
    def arrivals_in(process_id):
        monkeypatch.setattr(file_keys, "_last_microsecond", 0)
        monkeypatch.setattr(file_keys.os, "getpid", lambda: process_id)
        return [file_keys.arrival_of(key) for key in file_keys.new_keys(["0" * 64] * 100)]

    with monkeypatch.context() as monkeypatch:
        monkeypatch.setattr(file_keys.time, "time_ns", lambda: 1_800_000_000_000_000_000)
        one, other = arrivals_in(4711), arrivals_in(4712)
    assert one == sorted(one) and len({*one, *other}) == 200
