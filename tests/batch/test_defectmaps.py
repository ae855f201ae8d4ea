"""``crrhoads defects``, and its output as a ``--mask``."""

import numpy as np
import pytest
from astropy.io import fits

from crrhoads._cli import main
from tests.fits.files import FITSVERIFY, FLAGGED, HITS, complaints, image, primary, sky

pytestmark = pytest.mark.filterwarnings("default::crrhoads.CosmicRayWarning")
OTHER = np.roll(FLAGGED, 7, 1)


def frame(seed, hot=FLAGGED):
    return sky(seed, np.roll(HITS, 3 * seed, 0) | hot)


def defects(folder, *more):
    return main(["defects", str(folder), "--output", str(folder / "map.fits"), *more])


@pytest.mark.parametrize("names", [None, ("", ""), ("SCI", "SCI"), ("LEFT", "RIGHT")])
def test_the_map_serves_as_a_mask(tmp_path, capsys, names):
    hot = {0: FLAGGED} if names is None else {1: FLAGGED, 3: OTHER}
    for n in range(3):
        hdus = [primary(frame(n))]
        if names:
            table = fits.BinTableHDU.from_columns([fits.Column("a", "J", array=[1])])
            second = image(frame(n + 5, OTHER), names[1], 2 if names[1] == "SCI" else None)
            hdus = [primary(), image(frame(n), names[0]), table, second]
        fits.HDUList(hdus).writeto(tmp_path / f"{n}.fits")
    assert defects(tmp_path) == 0
    assert f"{FLAGGED.sum()} hot pixels, 0 cold" in capsys.readouterr().out
    assert not (FITSVERIFY and complaints(tmp_path / "map.fits"))
    mask, out = ["--mask", str(tmp_path / "map.fits")], tmp_path / "out"
    assert main(["clean", str(tmp_path), "--output-dir", str(out), *mask]) == 0
    for version, (number, pixels) in enumerate(hot.items(), 1):
        np.testing.assert_array_equal(fits.getdata(tmp_path / "map.fits", number), pixels)
        crmask = fits.getdata(out / "0.fits", "CRMASK", version)
        assert crmask.sum() >= HITS.sum()
        assert not crmask[pixels].any()


def test_each_type_of_frame_has_its_say_within_the_exposed_region(tmp_path, capsys):
    for n in range(7):
        what, hot = ("dark", FLAGGED) if n < 2 else ("bias", OTHER)
        (tmp_path / what).mkdir(exist_ok=True)
        hdu = primary(frame(n, hot), IMAGETYP=what, DATASEC="[31:112,1:96]")
        hdu.writeto(tmp_path / what / f"{n % 5}.fits")
    (tmp_path / "broken.fits").write_text("not FITS")
    assert defects(tmp_path, "--recursive") == 0
    assert "broken.fits was left out" in capsys.readouterr().err
    wanted = FLAGGED | OTHER
    wanted[:, :30] = False
    np.testing.assert_array_equal(fits.getdata(tmp_path / "map.fits"), wanted)


def test_only_an_earlier_map_is_ever_replaced(tmp_path, capsys):
    fits.writeto(tmp_path / "cube.fits", np.array([frame(n) for n in range(3)]))
    assert [defects(tmp_path), defects(tmp_path), defects(tmp_path, "--overwrite")] == [0, 2, 0]
    assert "use --overwrite" in capsys.readouterr().err
    assert defects(tmp_path, "--overwrite", "--output", str(tmp_path / "cube.fits")) == 2
    assert "is not a map of defects" in capsys.readouterr().err
    assert fits.getdata(tmp_path / "cube.fits").ndim == 3


def test_too_few_exposures_and_mixed_shapes_are_refused(tmp_path, capsys):
    fits.writeto(tmp_path / "a.fits", frame(0))
    assert defects(tmp_path) == 2
    assert "two or more exposures" in capsys.readouterr().err
    fits.writeto(tmp_path / "b.fits", frame(1)[::2, ::2])
    assert defects(tmp_path) == 2
    assert "b.fits and (96, 112) in" in capsys.readouterr().err
    assert not (tmp_path / "map.fits").exists()


def test_a_link_is_no_second_exposure(tmp_path, capsys):
    fits.writeto(tmp_path / "a.fits", frame(0))
    (tmp_path / "latest.fits").symlink_to("a.fits")
    assert defects(tmp_path) == 2
    assert "two or more exposures" in capsys.readouterr().err


def test_ext_chooses_the_detector(tmp_path):
    for n in range(3):
        hdus = [primary(), image(frame(n), "SCI", 1), image(frame(n + 5, OTHER), "SCI", 2)]
        fits.HDUList(hdus).writeto(tmp_path / f"{n}.fits")
    assert defects(tmp_path, "--ext", "SCI,2") == 0
    np.testing.assert_array_equal(fits.getdata(tmp_path / "map.fits"), OTHER)


def test_one_detector_s_map_is_not_applied_to_another(tmp_path, capsys):
    (raw := tmp_path / "raw").mkdir()
    for n in range(3):
        hdus = [primary(), image(frame(n), "SCI", 1), image(frame(n + 5, OTHER), "SCI", 2)]
        fits.HDUList(hdus).writeto(raw / f"{n}.fits")
    chosen, path, out = ("--ext", "SCI,2"), str(tmp_path / "map.fits"), tmp_path / "out"
    assert main(["defects", str(raw), "--output", path, *chosen]) == 0
    clean = ["clean", str(raw / "0.fits"), "--output-dir", str(out), "--defects", path]
    assert main(clean) == 1
    assert "made for HDU 2 alone" in "".join(capsys.readouterr())
    assert not (out / "0.fits").exists()
    assert main([*clean, *chosen]) == 0
    np.testing.assert_array_equal(fits.getdata(out / "0.fits", "CRFILLED"), OTHER)
