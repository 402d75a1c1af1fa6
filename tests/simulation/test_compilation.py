"""The kernel's compiler pipeline keeps Python's meaning where it assumes the most."""

import os
from threading import Thread
from typing import NamedTuple

import numpy as np
import pytest

from app.core.compilation import NONE, compiled, record
from app.simulation.compilation import by_reference, inline, outlined

ROW = record(count=int, total=int, stop=bool)


class Memory(NamedTuple):
    left: np.ndarray
    right: np.ndarray


@outlined
def _copy(memory):
    memory.right[0] = memory.right[1]


@inline
def _overwrite(memory):
    memory.left[0].count = 1
    memory.right[0].count = 2
    through_other_name = memory.left[0].count
    _copy(memory)
    after_call = memory.left[0].count
    memory.right[1].count = 4
    memory.right[0] = memory.right[1]
    return through_other_name, after_call, memory.left[0].count


@compiled
def overwrite(memory):
    return _overwrite(by_reference(memory))


@inline
def _spin(memory):
    row = memory.left[0]
    while not row.stop and row.count < 10**10:
        row.count += 1
        memory.right[row.count & 1].total += row.count


@compiled
def spin(memory):
    _spin(by_reference(memory))


@outlined
def _count_at(memory, index):
    return memory.right[index].count


@inline
def _move_count(memory, source, target):
    memory.left[target].count = _count_at(memory, source)


@compiled
def move_count(memory, source, target):
    _move_count(by_reference(memory), source, target)


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="`make test-bounds` runs it")
@pytest.mark.parametrize(("source", "target"), [(NONE, 0), (2, 0), (0, NONE), (0, 2)])
def test_bounds_checks_catch_a_bad_index(source, target):
    rows = np.ones(6, ROW)  # so that an access that is not caught stays in memory of ours
    memory = Memory(rows[1:3], rows[3:5])
    move_count(memory, 1, 1)
    with pytest.raises(IndexError):
        move_count(memory, source, target)


def test_a_write_is_seen_through_another_array_and_after_a_whole_record_is_copied():
    rows = np.array([(0, 0, False), (3, 0, False)], ROW)
    assert overwrite(Memory(rows, rows)) == (2, 3, 4)


def test_a_flag_that_another_thread_sets_ends_a_loop():
    memory = Memory(np.zeros(1, ROW), np.zeros(2, ROW))
    thread = Thread(target=spin, args=[memory])
    thread.start()
    while thread.is_alive() and not memory.right["total"].any():
        thread.join(0.001)
    memory.left["stop"] = True
    thread.join()
    assert 0 < memory.left["count"][0] < 10**10
