"""Fetching, with the real apt, from a small signed repository on the local disk."""

import hashlib
import shutil
import subprocess
from email.utils import formatdate

import pytest
from pinchoff import ToolError
from pinchoff.toolchain.fetch import fetch_ngspice
from pinchoff.toolchain.locate import fetched_dir, find_program

UBUNTU = {"ID": "ubuntu", "VERSION_CODENAME": "noble", "UBUNTU_CODENAME": "noble"}
MINT = {"ID": "linuxmint", "VERSION_CODENAME": "wilma", "UBUNTU_CODENAME": "noble"}
DEBIAN = {"ID": "debian", "VERSION_CODENAME": "bookworm"}
INSTALLED = "Package: libc6\nStatus: install ok installed\nArchitecture: all\nVersion: 2.36\n"


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def ngspice(version, needs="libc6"):
    return [("ngspice", version, f"{needs}, libfft"), ("libngspice0", version, needs)]


@pytest.fixture(scope="module")
def gpg(tmp_path_factory):
    if not shutil.which("apt-get"):
        pytest.skip("only apt systems fetch")
    home = tmp_path_factory.mktemp("gpg")
    command = ("gpg", "--batch", "--homedir", home)
    run(*command, "--passphrase", "", "--quick-generate-key", "mirror", "ed25519", "sign")
    yield lambda *arguments, **options: run(*command, *arguments, **options)
    run("gpgconf", "--homedir", home, "--kill", "gpg-agent")


class Machine:
    """An /etc/apt and a package database of its own, and mirrors beside them."""

    def __init__(self, root, gpg, monkeypatch):
        self.root, self.gpg, self.monkeypatch = root, gpg, monkeypatch
        for part in ("apt.conf.d", "sources.list.d", "preferences.d", "trusted.gpg.d"):
            (root / "etc" / part).mkdir(parents=True)
        self.key = root / "etc/trusted.gpg.d/mirror.gpg"
        self.key.write_bytes(gpg("--export"))
        (root / "status").write_text(INSTALLED)
        (root / "apt.conf").write_text(
            f'Dir::Etc "{root}/etc"; Dir::State::status "{root}/status";\n'
            'APT::Update::Pre-Invoke { "false"; }; APT::Sandbox::User "root";\n'
        )
        monkeypatch.setenv("APT_CONFIG", str(root / "apt.conf"))
        monkeypatch.setenv("PINCHOFF_CACHE", str(root / "my cache"))
        for setting in ("PINCHOFF_NGSPICE", "PINCHOFF_APT_SOURCE"):
            monkeypatch.delenv(setting, raising=False)

    def runs(self, system, suites, components="main", more=""):
        self.monkeypatch.setattr("platform.freedesktop_os_release", lambda: system)
        (self.root / "etc/sources.list.d/system.sources").write_text(
            f"Types: deb\nURIs: file:{self.root}/mirror\nSuites: {suites}\n"
            f"Components: {components}\nSigned-By: {self.key}\n"
        )
        (self.root / "etc/sources.list").write_text(more)

    def publish(self, suite, mirror="mirror", signed=True, **components):
        top, release = self.root / mirror, f"Suite: {suite}\nDate: {formatdate(usegmt=True)}\n"
        release += "Architectures: all\nSHA256:\n"
        for component, packages in ({"main": [("libfft", "3", "libc6")]} | components).items():
            name = f"{component}/binary-all/Packages"
            index = "\n".join(self.package(top, *package) for package in packages).encode()
            (top / "dists" / suite / name).parent.mkdir(parents=True)
            (top / "dists" / suite / name).write_bytes(index)
            release += f" {hashlib.sha256(index).hexdigest()} {len(index)} {name}\n"
        if signed:
            signature = self.gpg("--clearsign", input=release.encode())
            (top / "dists" / suite / "InRelease").write_bytes(signature)
        else:
            (top / "dists" / suite / "Release").write_text(release)

    def package(self, top, name, version, needs):
        control = f"Package: {name}\nVersion: {version}\nArchitecture: all\nDescription: x\n"
        control += f"Maintainer: x\nDepends: {needs}\n" if needs else "Maintainer: x\n"
        tree, deb = self.root / "trees" / f"{name}_{version}", top / f"{name}_{version}.deb"
        if not deb.exists():
            for part in (tree / "DEBIAN", tree / "usr/bin", top):
                part.mkdir(parents=True, exist_ok=True)
            (tree / "DEBIAN").chmod(0o755)
            (tree / "DEBIAN/control").write_text(control)
            (tree / "usr/bin" / name).write_text(f"#!/bin/sh\necho ngspice-{version}\n")
            (tree / "usr/bin" / name).chmod(0o755)
            run("dpkg-deb", "-Znone", "--build", tree, deb)
        data = deb.read_bytes()
        digest = hashlib.sha256(data).hexdigest()
        return f"{control}Filename: {deb.name}\nSize: {len(data)}\nSHA256: {digest}\n"


@pytest.fixture
def machine(tmp_path, gpg, monkeypatch):
    return Machine(tmp_path, gpg, monkeypatch)


def fetched():
    fetch_ngspice()
    assert [path.name for path in fetched_dir().parent.iterdir()] == ["ngspice"]
    unpacked = {path.name for path in (fetched_dir() / "usr/bin").iterdir()}
    assert unpacked == {"ngspice", "libngspice0", "libfft"}
    assert find_program().path.is_relative_to(fetched_dir())
    return find_program().version


def refusal():
    with pytest.raises(ToolError) as caught:
        fetch_ngspice()
    assert list(fetched_dir().parent.iterdir()) == []
    return str(caught.value)


@pytest.mark.parametrize("system", [UBUNTU, MINT])
def test_ubuntu_gives_its_own_even_with_universe_off(machine, system):
    machine.publish("noble", universe=ngspice("42+ds-3build1"))
    machine.runs(system, "noble", "main")
    assert fetched() == 42


def test_any_source_serves_with_its_own_key_even_beside_a_dead_one(machine):
    machine.publish("rolling", extra=ngspice("42+ds-3build1"))
    machine.key = machine.key.rename(machine.root / "own.gpg")
    machine.runs({"ID": "other"}, "rolling", "main extra", f"deb file:{machine.root}/gone x main")
    assert fetched() == 42


def test_debian_12_takes_the_backports_and_says_what_to_do_once_they_are_gone(machine, monkeypatch):
    machine.publish("bookworm", main=[*ngspice("39.3+ds-1"), ("libfft", "3", "")])
    machine.publish("bookworm-updates")
    machine.publish("bookworm-backports", main=ngspice("46+ds-1~bpo12+1"))
    machine.runs(DEBIAN, "bookworm")
    assert fetched() == 46

    shutil.rmtree(fetched_dir())
    shutil.copytree(machine.root / "mirror", machine.root / "archive")
    shutil.rmtree(machine.root / "mirror/dists/bookworm-backports")
    message = refusal()
    assert "offers version 39.3+ds-1, but ngspice before 42 cannot" in message
    advised = message.split("PINCHOFF_APT_SOURCE='")[1].split("'")[0]
    line = advised.replace("ADDRESS", f"file:{machine.root}/archive")
    monkeypatch.setenv("PINCHOFF_APT_SOURCE", line)
    assert fetched() == 46


def test_a_version_that_needs_another_c_library_is_passed_over(machine):
    machine.publish("noble", universe=ngspice("1:43"))
    later = [*ngspice("1:47", "libc6 (>= 2.40)"), ("libc6", "2.41", "")]
    machine.publish("noble-updates", universe=later)
    machine.runs(UBUNTU, "noble noble-updates", "main universe")
    fetch_ngspice()
    assert "1:43" in (fetched_dir() / "usr/bin/libngspice0").read_text()
    assert not (fetched_dir() / "usr/bin/libc6").exists()


@pytest.mark.parametrize(
    ("fault", "words"),
    [("unsigned", "is not signed"), ("unknown key", "is not signed"), ("altered", "Hash Sum")],
)
def test_only_what_a_trusted_key_has_signed_is_taken(machine, fault, words):
    machine.publish("noble", signed=fault != "unsigned", universe=ngspice("42"))
    machine.runs(UBUNTU, "noble", "main universe")
    if fault == "unknown key":
        machine.key.write_bytes(b"")
    if fault == "altered":
        deb = machine.root / "mirror/ngspice_42.deb"
        deb.write_bytes(deb.read_bytes().replace(b"echo", b"exit"))
    assert words in refusal()


def test_a_malformed_source_setting_is_named(machine, monkeypatch):
    monkeypatch.setenv("PINCHOFF_APT_SOURCE", "bookworm-backports")
    assert "PINCHOFF_APT_SOURCE must be one line" in refusal()


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({"ID": "rocky", "ID_LIKE": "rhel centos fedora"}, "dnf install ngspice libngspice"),
        ({"ID": "manjaro", "ID_LIKE": "arch"}, "pacman -S ngspice"),
        ({"ID": "linux"}, "--with-ngshared"),
    ],
)
def test_a_system_without_apt_is_told_its_own_package(system, words, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("platform.freedesktop_os_release", lambda: system)
    with pytest.raises(ToolError, match=words):
        fetch_ngspice()
