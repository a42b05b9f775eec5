import gzip
import io
import os
import shutil
import tarfile
import zipfile

import numpy as np
import pytest

from baseband.capture import archive
from baseband.errors import InputError

CONTENT = np.random.default_rng(1).bytes(400_000)


@pytest.fixture
def target(tmp_path):
    folder = tmp_path / "deep" / "target"
    folder.mkdir(parents=True)
    return folder


def tar_of(path, *members):
    with tarfile.open(path, "w") as file:
        for name, kind in members:
            member = tarfile.TarInfo(name)
            member.type, member.linkname = kind, ".."
            member.size = len(CONTENT) * member.isfile()
            file.addfile(member, io.BytesIO(CONTENT))
    return path


@pytest.mark.parametrize("form", ["tar", "gztar", "xztar", "bztar", "zip"])
def test_unpacks(tmp_path, target, form):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "a b").write_bytes(CONTENT[:999])
    packed = shutil.make_archive(tmp_path / "packed", form, tmp_path, "run")
    assert archive.unpack(tmp_path / packed, target) == []
    assert (target / "run" / "a b").read_bytes() == CONTENT[:999]


@pytest.mark.parametrize("name", ["../out", "a/../../out", "{}/out", "..\\out", "C:out"])
def test_names_that_leave_the_folder_are_refused(tmp_path, target, name):
    name = name.format(tmp_path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as file:
        file.writestr(name, b"x")
    for path in (tmp_path / "a.zip", tar_of(tmp_path / "a.tar", (name, tarfile.REGTYPE))):
        with pytest.raises(InputError, match="outside"):
            archive.unpack(path, target)
    assert not list(tmp_path.rglob("*out"))


@pytest.mark.parametrize("kind", [tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE])
def test_links_are_refused(tmp_path, target, kind):
    with pytest.raises(InputError, match="link or a device"):
        archive.unpack(tar_of(tmp_path / "a.tar", ("up", kind)), target)


@pytest.mark.parametrize(
    ("kind", "size", "message"),
    [
        (tarfile.REGTYPE, 5 << 30, "past the limit"),
        (tarfile.REGTYPE, 1 << 30, "past the limit"),
        (tarfile.XHDTYPE, 1 << 30, "far too long"),
    ],
)
def test_a_huge_member_is_refused_before_it_is_unpacked(tmp_path, target, kind, size, message):
    member = tarfile.TarInfo("a")
    member.type, member.size = kind, size
    (tmp_path / "a.tgz").write_bytes(gzip.compress(member.tobuf() + bytes(10_000)))
    with pytest.raises(InputError, match=message):
        archive.unpack(tmp_path / "a.tgz", target)
    assert not list(target.iterdir())


def test_the_limit_counts_all_members(tmp_path, target, monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", len(CONTENT) + 1)
    path = tar_of(tmp_path / "a.tar", ("a", tarfile.REGTYPE), ("b", tarfile.REGTYPE))
    with pytest.raises(InputError, match="past the limit"):
        archive.unpack(path, target)


def test_a_cut_tar_gives_what_it_holds(tmp_path, target):
    path = tar_of(tmp_path / "a.tar", ("a", tarfile.REGTYPE))
    os.truncate(path, 300_000)
    assert "cut short" in str(archive.unpack(path, target)[0])
    kept = (target / "a").read_bytes()
    assert len(kept) > 200_000
    assert CONTENT.startswith(kept)


def test_a_changed_byte_fails_the_compression_s_checksum(tmp_path, target):
    packed = bytearray(gzip.compress(tar_of(tmp_path / "a.tar", ("a", b"0")).read_bytes(), 0))
    packed[9999] ^= 1
    (tmp_path / "a.tgz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        archive.unpack(tmp_path / "a.tgz", target)


def test_other_bytes_are_no_archive(tmp_path, target):
    (tmp_path / "a.sigmf").write_bytes(CONTENT)
    with pytest.raises(InputError, match="not a tar or zip"):
        archive.unpack(tmp_path / "a.sigmf", target)
