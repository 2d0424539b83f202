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
