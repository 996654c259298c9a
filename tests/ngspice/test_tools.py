import json

import pytest
from pinchoff import ToolError, build_plugin
from pinchoff.toolchain.compiler import find_compiler
from pinchoff.toolchain.locate import find_program, for_program

RESISTOR = """`include "disciplines.vams"
module pinchoff(a, b); inout a, b; electrical a, b;
`include "body.vams"
endmodule
"""


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("PINCHOFF_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "va"
    folder.mkdir()
    (folder / "pinchoff.va").write_text(RESISTOR)
    (folder / "body.vams").write_text("analog I(a, b) <+ V(a, b);\n")
    return folder


def test_the_cache_follows_every_source_file(source):
    first = build_plugin(source)
    built = first.stat().st_mtime_ns
    assert build_plugin(source).stat().st_mtime_ns == built
    (source / "body.vams").write_text("analog I(a, b) <+ 2 * V(a, b);\n")
    assert build_plugin(source).read_bytes() != first.read_bytes()
    (source / "body.vams").write_text("analog I(a, b) <+ oops;\n")
    with pytest.raises(ToolError, match="oops"):
        build_plugin(source)


def test_a_compiler_without_a_linker_is_noticed(source, monkeypatch):
    monkeypatch.setenv("PINCHOFF_OPENVAF", str(find_compiler()))
    monkeypatch.setenv("PATH", str(source))
    with pytest.raises(ToolError, match="binutils"):
        build_plugin(source)


def test_build_prints_the_plugin_last(cli, tmp_path):
    done = cli("build", "-o", "sub/model.osdi")
    assert done.out.splitlines()[-1] == str(tmp_path / "sub/model.osdi")
    assert (tmp_path / "sub/model.osdi").read_bytes() == for_program(build_plugin()).read_bytes()


def test_setup_reports_each_tool(cli):
    tools = json.loads(cli("setup", "--json").out)
    assert set(tools) == {"ngspice", "libngspice", "openvaf", "plugin"}
    assert int(tools["libngspice"]["version"]) >= 42


@pytest.mark.parametrize("setting", ["PINCHOFF_NGSPICE", "PINCHOFF_LIBNGSPICE", "PINCHOFF_OPENVAF"])
def test_a_wrong_setting_is_named_and_not_worked_round(cli, monkeypatch, tmp_path, setting):
    monkeypatch.setenv(setting, str(tmp_path / "missing"))
    done = cli("setup")
    assert (done.status, setting in done.err) == (2, True)


def test_an_old_simulator_is_refused(tmp_path, monkeypatch):
    script(tmp_path / "ngspice", "echo '** ngspice-39 : Circuit level simulation program'")
    monkeypatch.delenv("PINCHOFF_NGSPICE", raising=False)
    monkeypatch.setenv("PINCHOFF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ToolError, match=r"is version 39 \(ngspice before 42 .*`pinchoff setup`"):
        find_program()
