"""Damage is told and never hidden, and no input costs more than its limit."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from crrhoads import clean_files
from crrhoads._fits import disk
from crrhoads._fits.hdu import BLOCK, CARD, Hdu, checksum_errors, keyword, renew_checksums
from crrhoads._fits.layout import find_images
from crrhoads._fits.reading import read_exposure
from crrhoads._fits.settings import parse_settings
from tests.fits.files import HITS, clean, flags, image, primary, sky, with_card


def verdicts(path):
    with fits.open(path, disable_image_compression=True) as hdus:
        return [(hdu.verify_datasum(), hdu.verify_checksum()) for hdu in hdus]


def two_images(**cards):
    return [primary(**cards), image(sky(), "SCI", 1), image(sky(1), "SCI", 2)]


def zero_some_data(raw):
    return raw[:9000] + bytes(40) + raw[9040:]


@pytest.mark.parametrize(
    ("edit", "failing"),
    [(zero_some_data, (0, 0)), (lambda raw: with_card(raw, "EXTVER", 7), (1, 0))],
    ids=["data", "header"],
)
def test_a_failed_checksum_still_fails_and_the_output_counts_as_done(tmp_path, edit, failing):
    out = clean(tmp_path, two_images(), edit, checksum=True)
    assert "fails its checksum in HDU 1," in out.said
    assert verdicts(out.target) == [(1, 1), failing, (1, 1), (1, 1), (1, 1)]
    again = clean_files(out.source, out.target.parent)
    assert set(again["status"]) == {"already done"}
    assert list(again["warnings"]) == list(out.table["warnings"])


def test_a_good_or_blank_checksum_is_not_doubted(tmp_path):
    assert "checksum" not in clean(tmp_path, two_images(), checksum=True).said
    assert "checksum" not in clean(tmp_path, [primary(sky(), CHECKSUM="", DATASUM="")]).said


@pytest.mark.parametrize(
    "edit",
    [
        zero_some_data,
        lambda raw: with_card(raw, "CRNPIX", 0),
        lambda raw: raw[: raw.rindex(b"XTENSION")],
        lambda raw: raw + b"more",
        lambda raw: raw.replace(b"CHECKSUM=", b"COMMENT  "),
    ],
)
def test_a_damaged_output_is_not_done(tmp_path, edit):
    out = clean(tmp_path, two_images())
    out.target.write_bytes(damaged := edit(out.target.read_bytes()))
    assert "damaged or edited" in clean_files(out.source, out.target.parent)["error"][0]
    assert out.target.read_bytes() == damaged


def test_a_file_cut_between_extensions(tmp_path):
    assert "NEXTEND" not in clean(tmp_path, two_images(NEXTEND=2)).said
    out = clean(tmp_path, two_images(NEXTEND=2), lambda raw: raw[: raw.rindex(b"XTENSION")])
    assert "promises 2 extensions and the input has 1" in out.said


@pytest.mark.parametrize(
    ("tail", "told"),
    [(b"\0" * BLOCK, False), (b"\0" * 20 * BLOCK, True), (b"log", True)],
    ids=["padding", "zeros", "text"],
)
def test_bytes_after_the_last_hdu_are_kept_and_told_unless_padding(tmp_path, tail, told):
    out = clean(tmp_path, [primary(sky())], lambda raw: raw + tail)
    assert (f"last {len(tail):,} bytes" in out.said) == told
    assert disk.read(out.target, 1e9).tail == tail * told


def test_an_extension_that_cannot_be_reached_is_refused(tmp_path):
    out = clean(tmp_path, two_images(), lambda raw: with_card(raw, "NAXIS2", 50))
    assert "HDU 1 is followed by data that are not an extension" in out.table["error"][0]


def compressed(data, **packing):
    return [primary(), fits.CompImageHDU(data, **packing)]


@pytest.mark.parametrize("rows", [50, 500])
def test_a_false_compressed_size_is_named(tmp_path, rows):
    out = clean(tmp_path, compressed(sky()), lambda raw: with_card(raw, "ZNAXIS2", rows))
    assert "damaged header: ZNAXISn" in out.table["error"][0]


def test_the_limit_counts_a_compressed_image_by_its_own_type(tmp_path):
    frame = np.tile(sky(), (3, 3))
    limit = {"max_gigabytes": 4e-9 * frame.size}
    assert clean(tmp_path, compressed(frame.astype("i2")), **limit).images == [1]
    limit["max_gigabytes"] *= 1.5
    assert "over the limit" in clean(tmp_path, compressed(frame.astype("f8")), **limit).said


@pytest.mark.parametrize("hits", [HITS, ~np.ones_like(HITS)], ids=["repacked", "untouched"])
def test_the_checksum_from_before_compression_does_not_go_stale(tmp_path, hits):
    def add_sums(raw):
        return raw.replace(b"AAAAAAAA", b"ZHECKSUM").replace(b"BBBBBBBB", b"ZDATASUM")

    hdu = image(
        sky(0, hits).astype("i2"), "SCI", 1, {"A" * 8: "x", "B" * 8: "1"}, fits.CompImageHDU
    )
    out = clean(tmp_path, [primary(), hdu], add_sums, sigclip=9)
    written = disk.read(out.target, 1e9).hdus[1]
    assert ("ZHECKSUM" in written, "ZDATASUM" in written) == (False, not hits.any())


@given(st.binary(max_size=64), st.text(st.characters(min_codepoint=32, max_codepoint=126)))
def test_astropy_agrees_with_every_card_and_checksum_written(data, text):
    hdu = disk.from_astropy(fits.HDUList([primary(np.frombuffer(data + b"\0", "u1"))]))
    hdu.set("NOTE", "x" * 200)
    hdu.set("NOTE", note := f"{text} it's {text * 9}.")
    renew_checksums(hdu)
    with fits.open(io.BytesIO(hdu.header_bytes() + hdu.data.tobytes())) as (read,):
        assert read.header["NOTE"] == hdu["NOTE"] == note
        assert read.verify_checksum() == read.verify_datasum() == 1
    assert checksum_errors(hdu, hdu.header_bytes()) == (0, 0)


@pytest.mark.parametrize(
    ("card", "key", "value"),
    [
        (b"gain    = 2.0D0", "GAIN", 2),
        (b"GAIN=2/e", "GAIN", 2),
        (b"HIERARCH ESO DET OUT1 CONAD= 2.03 / a=b", "ESO DET OUT1 CONAD", 2.03),
        (b"OBJECT  = 'O''Hara / 2' / name", "OBJECT", "O'Hara / 2"),
        (b"OBJECT  = M 31 / no quotes", "OBJECT", "M 31"),
        (b"OBJECT  =\t'M31\xe9'", "OBJECT", "M31"),
        (b"GAIN    =   / undefined", "GAIN", None),
    ],
)
def test_odd_cards_are_read(card, key, value):
    assert dict(Hdu([card.ljust(CARD)])) == {key: value}


def as_bytes(hdus):
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, checksum=True)
    return stream.getvalue()


SMALL = sky()[:24, :20]
# HCOMPRESS is left out: astropy's own decoder overruns its memory on a damaged tile.
SEEDS = [
    as_bytes([primary(SMALL.astype("u2"), BLANK=0, DATASEC="[1:9,1:9]", GAIN=2, BUNIT="adu")]),
    as_bytes([primary(np.array([SMALL, SMALL])), image(flags()[:24, :20], "DQ", 1, {"MP_CR": 3})]),
    as_bytes([*compressed(SMALL.astype("i2")), fits.BinTableHDU(np.zeros(3, "i2,f4"))]),
    as_bytes(compressed(SMALL, compression_type="GZIP_2", quantize_method=1, dither_seed=1)),
    as_bytes(compressed(SMALL.astype("i2"), compression_type="PLIO_1")),
]
ODD_VALUES = [0, 1, 2, 3, -1, 8, -64, 999, 10**5, 2**31, 10**60, "1E999", 1.5, "T", "''", "'x'", ""]
LIMIT = 1e6
SETTINGS = parse_settings()


@st.composite
def damaged_files(draw):
    raw = draw(st.sampled_from(SEEDS))
    cards = [raw[start : start + CARD] for start in range(0, len(raw), CARD)]
    valued = [n for n, card in enumerate(cards) if card[8:10] == b"= "]
    for n in draw(st.lists(st.sampled_from(valued), max_size=3)):
        cards[n] = with_card(cards[n], keyword(cards[n]), draw(st.sampled_from(ODD_VALUES)))
    raw = b"".join(cards)
    raw = gzip.compress(raw, mtime=0) if draw(st.booleans()) else raw
    for _ in range(draw(st.integers(0, 2))):
        start, new = draw(st.integers(0, len(raw))), draw(st.binary(max_size=8))
        raw = raw[:start] + new + raw[start + draw(st.sampled_from([len(new), BLOCK, 10**6])) :]
    return raw


@settings(max_examples=400)
@given(damaged_files())
def test_any_bytes_are_read_or_refused_within_the_limit(tmp_path_factory, raw):
    path = tmp_path_factory.getbasetemp() / "fuzzed.fits"
    path.write_bytes(raw)
    tracemalloc.start()
    try:
        contents = disk.read(path, LIMIT)
        for found in find_images(contents.hdus)[0]:
            frames = [read_exposure(found, n, SETTINGS).request.frame for n in range(found.frames)]
            assert [frame.data.ndim for frame in frames] == [2] * found.frames
        disk.write(path, contents)
        again = disk.read(path, 2 * LIMIT).hdus
        assert [h.data.tobytes() for h in again] == [h.data.tobytes() for h in contents.hdus]
        assert [h.checksum_errors for h in again] == [h.checksum_errors for h in contents.hdus]
        refusal = None
    except ValueError as error:
        refusal = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    clear = ("not a FITS", "truncated", "damaged", "the headers claim", "no 2-D", "no science")
    assert refusal is None or refusal.startswith(clear)
    # A byte of an image may become a float64, and be copied once.
    assert peak < 16 * LIMIT
