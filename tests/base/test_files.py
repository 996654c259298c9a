import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pinchoff import InputError
from pinchoff.base.files import check_destinations, read_text, replacing, unclaimed, write_text


def test_a_failed_write_keeps_the_old_file_and_leaves_no_scratch(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(InputError, match="No space left"), replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError(28, "full")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_links_are_written_through_and_special_files_left_alone(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        write_text(tmp_path / "pipe", "new")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", ["", "w=1µ\n", "* 25°C, Müller\n", "Id[µA];T[°C]\n1,2;3\n"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, text, ending, encoding):
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == text


@given(st.text("vgid,;0.25e-\n *=µ°\N{MINUS SIGN}Ω±é“²\xa0測", max_size=40))
def test_utf8_is_never_taken_for_another_encoding(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "utf8"
    path.write_text(text, encoding="utf-8")
    assert read_text(path) == text


def test_a_comment_in_another_script_leaves_the_rest_readable(tmp_path):
    (tmp_path / "a").write_bytes("* 測定、結果\nvg,id\n".encode("shift_jis"))
    assert read_text(tmp_path / "a").endswith("\nvg,id\n")


def test_an_input_is_never_an_output_under_any_name(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="link is an input"):
        check_destinations([tmp_path / "link"], [tmp_path / "in"])
    with pytest.raises(InputError, match="named twice"):
        check_destinations([tmp_path / "in", None, tmp_path / "link"])


def test_a_file_that_nobody_named_replaces_only_our_own(tmp_path):
    path = tmp_path / "n.html"
    assert unclaimed(path, "ours") == path
    path.write_text("the user's")
    (tmp_path / "n-2.html").mkdir()
    (tmp_path / "n-3.html").write_text("one of ours")
    assert unclaimed(path, "ours") == tmp_path / "n-3.html"
