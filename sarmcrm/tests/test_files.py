"""A file is replaced whole or not at all, by everything that writes one."""

import io
import os

import numpy as np
import pytest

from sarmcrm._files import replacing
from sarmcrm.tests.data.tidy_book import POLICIES, fit
from sarmcrm.tests.helpers import ignoring


@pytest.fixture(scope="module", params=["results", "rating", "workbook"])
def write(request):
    rows = np.arange(len(POLICIES))
    results = fit(POLICIES.assign(client=rows // 2, year=rows % 2))
    if request.param == "rating":
        with ignoring():
            return results.experience("client", "year").save
    return results.save if request.param == "results" else results.rating_table().to_excel


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_only_the_old_file(write, failure, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    path = tmp_path / "file"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(failure):
        write(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_home_folder_an_open_file_and_a_missing_folder(write, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    write("~/file")
    write(file := io.BytesIO())
    assert file.getvalue()[:2] == (tmp_path / "file").read_bytes()[:2] != b""
    with pytest.raises(FileNotFoundError, match=r"folder.*'~/absent/file'"):
        write("~/absent/file")
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")
def test_links_permissions_and_pipes_stay_as_they_were(tmp_path):
    path, link, pipe = tmp_path / "file", tmp_path / "link", tmp_path / "pipe"
    path.write_bytes(b"old")
    path.chmod(0o640)
    link.symlink_to(path)
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        for target in (link, pipe):
            with replacing(target) as file:
                file.write(b"new")
        assert reader.read() == path.read_bytes() == b"new"
    assert link.is_symlink() and pipe.is_fifo()
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_target_that_is_no_file_is_refused(write, tmp_path):
    with pytest.raises(TypeError, match="a path or an open binary file"):
        write(None)
    with pytest.raises(IsADirectoryError, match="the file's name"):
        write(f"{tmp_path}/new/")


def test_a_workbook_is_not_written_under_another_formats_name(results, tmp_path):
    with pytest.raises(ValueError, match="misnamed"):
        results.rating_table().to_excel(tmp_path / "tariff.csv")
