"""What the gate keeps between checks."""

import os

import pytest

from lensbench._gate.sides.cache import cached


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSBENCH_CACHE", str(tmp_path))


def entry(key):
    def fill(folder):
        (folder / "file").write_text(key)

    return cached("builds", key, fill)


def entries_from_1970(count):
    """The first is the oldest."""
    entries = [entry(f"old {number}") for number in range(count)]
    for second, each in enumerate(entries):
        os.utime(each.folder.parent, (second, second))
    return entries


def test_only_the_twelve_newest_of_the_old_entries_are_kept():
    entries = entries_from_1970(14)
    entry("new")
    assert [entry.folder.exists() for entry in entries] == 2 * [False] + 12 * [True]


def test_an_entry_that_is_used_again_is_the_newest():
    entries = entries_from_1970(13)
    assert entry("old 0").is_reused
    assert not entries[1].folder.exists()


def test_what_was_used_today_stays_since_another_check_may_be_running_it():
    entries = [entry(f"today {number}") for number in range(14)]
    assert all(entry.folder.exists() for entry in entries)


def test_an_entry_that_has_lost_a_file_is_filled_again():
    (entry("key").folder / "file").unlink()
    again = entry("key")
    assert not again.is_reused
    assert (again.folder / "file").read_text() == "key"
