import json
from pathlib import Path

import kinetic
from kinetic.runtime.catalogue import builtins


def test_list_gives_a_line_for_each_built_in(command):
    rows = json.loads(command("list", "--json").stdout)
    assert {row["name"] for row in rows} == set(builtins())
    assert all(row["description"] for row in rows)
    assert [line.split()[0] for line in command("list").stdout.splitlines()] == [row["name"] for row in rows]


def test_a_copy_of_a_built_in_is_the_built_in(command):
    for name in builtins():
        Path("copy.toml").write_text(command("show", name).stdout, encoding="utf-8")
        assert kinetic.load("copy.toml") == kinetic.load(name)


def test_show_suggests_a_name(command):
    result = command("show", "haed-on")
    assert result.exit_code == 2
    assert "Did you mean 'head-on'" in result.stderr
