"""The review, driven by the events that a real window sends."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from matplotlib import pyplot
from matplotlib.backend_bases import KeyEvent, MouseEvent, ResizeEvent

import crrhoads
from crrhoads._api.arguments import Request
from crrhoads._cli import main
from crrhoads._detect.results import DoubtfulEvents
from crrhoads._review.panels import SIZE
from crrhoads._review.start import open_session
from crrhoads._review.window import Window
from tests.fits.files import HITS, SIGMA, SKY, constant, image, primary, sky

# A blob that the search is told to have left in, and a hit on a star.
BLOB, STAR = (55, 60), (25, 85)
SEARCH = Request.search


class User:
    def __init__(self, folder, inputs="in.fits"):
        opened = open_session(folder / inputs, folder / "out", sigclip=6, psffwhm=3.5)
        self.window = Window(opened, pyplot.figure(figsize=SIZE, dpi=50))
        self.view, self.canvas = self.window.view, self.window.view.figure.canvas
        # Rendering is most of the time, and the artists say what it would show.
        self.canvas.draw_idle = lambda: None

    @property
    def edited(self):
        return self.window.session.edited

    @property
    def text(self):
        return " ".join(" ".join(text.get_text() for text in self.view.figure.texts).split())

    def press(self, keys):
        for key in keys.split():
            self.canvas.callbacks.process("key_press_event", KeyEvent("", self.canvas, key))
        return self

    def drag(self, *points):
        spots = [self.view.main.transData.transform(point[::-1]) for point in points]
        steps = [("button_press", spots[0]), *(("motion_notify", spot) for spot in spots[1:])]
        for name, spot in [*steps, ("button_release", spots[-1])]:
            self.canvas.callbacks.process(f"{name}_event", MouseEvent("", self.canvas, *spot, 1))
        return self

    def shown(self, y, x):
        (picture,) = self.view.main.images
        left, _, bottom, _ = picture.get_extent()
        return picture.get_array()[int(y - bottom), int(x - left)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    y, x = np.indices(HITS.shape)
    data = sky()
    for (j, i), peak, sigma in ((BLOB, 200, 1.5), (STAR, 1000, 1.5)):
        data += peak * np.exp(-((y - j) ** 2 + (x - i) ** 2) / 2 / sigma**2)
    data[STAR[0], STAR[1] + 1] += 3000
    science = image(data, "SCI", cards={"DATASEC": "[4:112,3:96]"})
    hdus = fits.HDUList([primary(), science, image(constant(20), "ERR")])
    hdus.writeto(tmp_path / "in.fits")
    doubts = DoubtfulEvents(
        *np.array([[BLOB[0] - 2], [BLOB[1] - 3]]), np.array([900.0]), np.array([0.45])
    )
    monkeypatch.setattr(Request, "search", lambda self: replace(SEARCH(self), doubtful=doubts))
    return tmp_path


def replayed(folder, *more):
    command = ["clean", str(folder / "in.fits"), "--output-dir", str(folder / "again"), *more]
    assert main([*command, "--sigclip=6", "--psffwhm=3.5", "--edits", str(folder / "out")]) == 0
    return folder / "again" / "in.fits"


def test_the_saved_output_is_what_was_seen_and_what_the_edits_give_again(folder, monkeypatch):
    monkeypatch.setattr(Request, "search", SEARCH)
    source, target, user = folder / "in.fits", folder / "out" / "in.fits", User(folder)
    raw = source.read_bytes()
    user.press("f").drag((9, 13)).press("v f p").drag((60, 20), (60, 30), (63, 30))
    assert "UNSAVED" in user.text
    assert "UNSAVED" not in user.press("s").text
    mask = fits.getdata(target, "CRMASK")
    assert (mask[9, 13], mask[9, 42], mask[58:66, 18:33].sum()) == (0, 1, 14)
    assert fits.getdata(target)[9, 13] == fits.getdata(source)[9, 13]
    np.testing.assert_array_equal(fits.getdata(target)[2:, 3:], user.edited.after)
    assert replayed(folder).read_bytes() == target.read_bytes()
    assert source.read_bytes() == raw
    assert {path.name for path in target.parent.iterdir()} == {"in.fits", "in.fits.reg"}


def test_the_doubtful_come_first_and_a_verdict_shows_at_once(folder):
    user = User(folder)
    assert "1 of 2 that deserve a look, at x=60, y=55: left in; 45%" in user.text
    bright = user.shown(*BLOB)
    assert user.press("a").shown(*BLOB) < bright == user.press("b").shown(*BLOB)
    assert "Now repaired" in user.text
    assert user.press("u").edited.marks[BLOB[0] - 2, BLOB[1] - 3] == 0
    assert "UNSAVED" not in user.text
    assert "2 of 2 that deserve a look, at x=86, y=25: hit on a source" in user.press("v").text
    assert f"1 of {HITS.sum()} plain hits" in user.press("a").text
    assert "Now as it was" in user.press("left v").text
    assert not user.edited.marks.max() > 2


def test_a_verdict_never_falls_on_an_event_out_of_sight(folder):
    user = User(folder).press("right + + +")
    for _ in range(3):
        centre = user.view.centre + user.edited.exposure.image.origin
        user.drag(centre, centre - [5, 0])
    assert user.view.centre[0] == pytest.approx(STAR[0] - 2 + 15, abs=0.5)
    assert "UNSAVED" not in user.press("v").text
    assert "UNSAVED" in user.press("v").text


def test_the_brush_erases_and_the_stretch_changes_only_the_picture(folder):
    user = User(folder).press("f e ]").drag((10, 14))
    assert user.edited.after[7, 10] == user.edited.before[7, 10] > SKY + 100 * SIGMA
    assert user.shown(*STAR) > user.press(". .").shown(*STAR)
    assert user.press("p").drag((9, 13)).edited.after[7, 10] == pytest.approx(SKY, abs=SIGMA)
    assert len(user.edited.own.added) == 8


def test_an_edit_that_fails_is_told_and_changes_nothing(folder, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    user = User(folder)
    monkeypatch.setattr("crrhoads._detect.additions.fill_pixels", fail)
    assert "MemoryError: no room" in user.press("a").text
    assert not len(user.edited.own.added)
    assert "nothing to undo" in user.press("u").text


def test_closing_loses_nothing_and_applies_nothing(folder):
    first = User(folder).press("a right v q")
    assert not pyplot.get_fignums()
    assert [path.name for path in (folder / "out").iterdir()] == ["in.fits.unsaved.reg"]
    assert "in.fits.unsaved.reg" in first.window.session.results["in.fits"]
    second = User(folder)
    second.canvas.callbacks.process("resize_event", ResizeEvent("", second.canvas))
    assert "UNSAVED" in second.text
    assert "of an earlier review" in second.text
    np.testing.assert_array_equal(second.edited.marks, first.edited.marks)
    np.testing.assert_array_equal(second.edited.after, first.edited.after)


def test_a_user_s_own_regions_and_words_stay(folder):
    path = folder / "out" / "in.fits.reg"
    path.parent.mkdir()
    text = "# Pas un rayon: une étoile\nglobal include=0\ncircle(14,10,2) # text={$x$}\n"
    path.write_bytes(text.encode("latin-1"))
    user = User(folder).press("a f p")
    assert "excludes pixels here" in user.drag((9, 13)).text
    path.write_bytes(both := path.read_bytes() + b"circle(43,10,2)\n")
    user.press("s")
    mask = fits.getdata(replayed(folder), "CRMASK")
    assert (path.read_bytes()[: len(both)], mask[9, 13], mask[9, 42], mask[BLOB]) == (both, 0, 0, 1)
    User(folder).press("v s")
    assert path.read_bytes() == both + b"image\n"


def test_images_are_turned_and_a_bad_file_is_passed_over(folder):
    (folder / "j.fits").write_text("not FITS")
    fits.writeto(folder / "k.fits", np.array([sky(1), sky(2)]))
    user = User(folder, ".").press("down")
    assert "k.fits [HDU 0 frame 0], file 3 of 3" in user.text
    assert "Passed over j.fits: not a FITS file" in user.text
    assert "no later image" in user.press("down f").drag((9, 13)).press("v up s down down").text
    assert fits.getdata(folder / "out" / "k.fits", "CRMASK")[:, 9, 13].tolist() == [1, 0]
    assert "in.fits, file 1 of 3" in user.press("up up").text


def test_another_output_is_not_replaced_and_a_failed_save_keeps_the_edits(folder):
    user = User(folder).press("a")
    crrhoads.clean_files(folder / "in.fits", folder / "out")
    other = (folder / "out" / "in.fits").read_bytes()
    assert "other settings" in user.press("s").text
    assert "not saved" in user.window.session.problems["in.fits"]
    assert (folder / "out" / "in.fits").read_bytes() == other
    assert fits.getdata(replayed(folder), "CRMASK")[BLOB]
    with pytest.raises(ValueError, match="other settings"):
        User(folder)
    with pytest.raises(ValueError, match="would overwrite the input"):
        open_session(folder / "in.fits", folder)


def test_with_no_display_it_says_what_to_do(folder, capsys):
    assert main(["review", str(folder / "in.fits"), "--output-dir", str(folder / "out")]) == 2
    told = capsys.readouterr().err
    assert all(way in told for way in ("%matplotlib widget", "--edits", "ssh -X"))
    assert not pyplot.get_fignums()


def test_an_input_that_has_changed_gets_no_repairs_meant_for_the_old_one(folder):
    user = User(folder).press("a")
    fits.writeto(folder / "in.fits", sky(4), overwrite=True)
    assert "the input has changed" in user.press("s").text
    assert not (folder / "out" / "in.fits").exists()
