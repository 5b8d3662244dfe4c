"""Whatever is done to the exchange's files is refused by name, and the run goes on."""

import json
import os
import shutil
from copy import copy

import pytest

from fedsim.exchange.parcels import WIRE_FORMAT
from fedsim.kernel.codec import wire_names
from fedsim.run.assembly import import_steps

from tests.support.cohorts import STORED
from tests.support.consortium import WAITING, Consortium


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """The second exchange is asked. Another run of the same proposal has come as far."""
    first = Consortium(tmp_path_factory.mktemp("begun")).approved().advance(1)
    other = copy(first)
    other.out, other.exchange = first.folder / "other", first.folder / "other exchange"
    other.advance(2)
    return first, other


@pytest.fixture
def consortium(begun, tmp_path):
    found = copy(begun[0])
    shutil.copytree(found.folder, tmp_path, dirs_exist_ok=True)
    found.folder, found.exchange, found.out = tmp_path, tmp_path / "exchange", tmp_path / "out"
    found.other = begun[1]
    return found


def flip(place):
    def change(file, *_):
        content = bytearray(file.read_bytes())
        content[place] ^= 1
        file.write_bytes(content)

    return change


def replace_by(make):
    def change(file, *_):
        file.unlink()
        make(file)

    return change


HARM = {
    "a changed body": (flip(-1), "changed"),
    "a changed header": (flip(40), "changed"),
    "another format": (flip(14), f"no parcel of format {WIRE_FORMAT}"),
    "an earlier round's": (
        lambda file, run, way: shutil.copy(run.file(1, way, "p"), file),
        "replayed from exchange 1",
    ),
    "another run's": (
        lambda file, run, way: shutil.copy(run.other.file(2, way, "p"), file),
        "replayed from another run",
    ),
    "another site's": (
        lambda file, run, way: shutil.copy(run.file(2, way, "q"), file),
        "misdirected|did not sign",
    ),
    "half of it": (lambda file, *_: os.truncate(file, file.stat().st_size // 2), "partly written"),
    "none of it": (lambda file, *_: os.truncate(file, 0), "partly written"),
    "fifty gigabytes": (lambda file, *_: os.truncate(file, 50 * 10**9), "too large"),
    "a pipe": (replace_by(os.mkfifo), "no plain file"),
    "a link": (replace_by(lambda file: file.symlink_to("/dev/zero")), "no plain file"),
}


def is_named(file, text, words):
    return f"Refused {file.name}" in text and any(each in text for each in words.split("|"))


@pytest.mark.parametrize(("harm", "words"), HARM.values(), ids=HARM)
def test_a_bad_file_is_refused_and_its_sender_writes_it_again(consortium, harm, words):
    request = consortium.file(2, "to", "p")
    harm(request, consortium, "to")
    refused = consortium.answer("p")
    assert refused.returncode == 2 and is_named(request, refused.stderr, words)
    assert consortium.analyze().returncode == WAITING
    assert [consortium.answer(site).returncode for site in "tpq"] == [0, 0, 0]

    reply = consortium.file(2, "from", "p")
    harm(reply, consortium, "from")
    waiting = consortium.analyze()
    assert "Exchange 2 waits for p." in waiting.stdout and is_named(reply, waiting.stdout, words)
    assert consortium.answer("p").returncode == 0
    assert "Exchange 3 waits" in consortium.analyze().stdout


def test_an_emptied_exchange_fills_again_and_stray_files_do_no_harm(consortium):
    consortium.answer("p")
    request = consortium.file(2, "to", "q")
    shutil.rmtree(consortium.exchange)
    consortium.analyze()
    (consortium.exchange / "Thumbs.db").touch()
    request.with_name(request.name.replace("00002", "00099")).write_bytes(b"x" * 500)
    assert [consortium.answer(site).returncode for site in "tpq"] == [0, 0, 2]
    assert "Exchange 3 waits" in consortium.analyze().stdout


def test_the_names_on_the_wire_change_only_with_its_format():
    import_steps()
    stored = json.loads((STORED / f"wire-{WIRE_FORMAT}.json").read_text())
    present = wire_names()
    assert {name: list(present.get(name, ())) for name in stored} == stored
