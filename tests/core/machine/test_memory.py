import errno
import gc
import os
import pickle

import numpy as np
import psutil
import pytest

from sc_sproga.core.machine import memory


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "prefix"),
    [
        ("", "memory.max", "memory.current", ""),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_other_processes_of_a_control_group_count_but_not_its_cache(
    tmp_path, monkeypatch, folder, limit, usage, prefix
):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "none")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    (group := tmp_path / folder).mkdir(exist_ok=True)
    (group / limit).write_text(f"{10**12}\n")
    (group / usage).write_text(f"{10**12 - 10**8}\n")
    for cached, available in ((0, 10**8), (10**7, 12 * 10**7)):
        lines = ["shmem 900", f"{prefix}active_file {cached}", f"{prefix}inactive_file {cached}"]
        (group / "memory.stat").write_text("\n".join(lines))
        assert memory.available() == available


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="only Linux lets twins share memory")
def test_large_twins_share_their_memory_and_give_it_back():
    process, values = psutil.Process(), np.arange(2**25 + 7, dtype=np.int32)

    def mapped():
        return sum(entry.pss for entry in process.memory_maps() if "memfd:twins" in entry.path)

    gc.collect()  # other tests may have left twins
    before = mapped()
    first, second = memory.twins(values)
    first[5] = -1
    assert first[5] == -1
    assert np.array_equal(second, values)
    assert np.array_equal(first[6:], values[6:])
    assert mapped() - before == pytest.approx(values.nbytes, 0.01)
    assert pickle.loads(pickle.dumps(first[:9])).tolist() == [0, 1, 2, 3, 4, -1, 6, 7, 8]
    del first, second
    assert mapped() <= before


def test_twins_are_copies_where_the_system_refuses_to_share(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(memory, "_LEAST_BYTES_MAPPED", 1)
    monkeypatch.setattr(os, "memfd_create", refuse, raising=False)
    first, second = memory.twins(np.arange(4))
    first[0] = 9
    assert second.tolist() == [0, 1, 2, 3]
