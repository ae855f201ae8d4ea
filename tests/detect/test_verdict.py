"""The verdict on each event: what it is shown, its arithmetic, and what it tells the user."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from helpers import SIGMA, blank, observe

import crrhoads
from crrhoads._detect import company, extended, verdict
from crrhoads._detect.events import Events
from crrhoads._detect.model import prepare
from crrhoads._detect.options import Options
from crrhoads._measure.frame import Camera, Frame


def events_of(frame):
    with np.errstate(all="ignore"):
        model = prepare(Frame(frame), Camera(1), Options())
        return model, Events.among(extended.judge_pixels(model, 4.5)[0], 4.5, frame.shape[1])


def test_the_company_is_weighed_as_a_loop_over_the_peaks_would_weigh_it():
    rng, network = np.random.default_rng(0), verdict.judges()[1]
    shapes = company.PEAK_INPUTS, company.EVENT_INPUTS, company.FRAME_INPUTS
    peak, numbers, facts = (rng.normal(0, 0.3, size).astype("f4") for size in shapes)
    others = peak + rng.normal(0, 0.2, (9, len(peak))).astype("f4")
    present = np.arange(9) != 4

    def layer(name, values):
        return values @ network.weights[f"{name}.weight"] + network.weights[f"{name}.bias"]

    def state(values):
        first = layer("peak.0", values).clip(0)
        return first + layer("peak.1", first).clip(0)

    heard = []
    for way in range(6):
        total, report = 0.02, 0
        for other in others[present]:
            gap = layer("peak.place", state(other)) - layer("peak.place", state(peak))
            said = layer("peak.report", state(other)).reshape(6, -1)[way]
            weight = np.exp(said[0] - np.sum(gap.reshape(6, -1)[way] ** 2) / 2)
            total, report = total + weight, report + weight * said[1:]
        heard += [*report / total, np.log(total) / 3]
    hidden = layer("event.0", np.concatenate([state(peak), heard, numbers, facts])).clip(0)
    for name in "event.1", "event.2":
        hidden = hidden + layer(name, hidden).clip(0)
    slow = 3 * layer("event.out", hidden) + numbers[0] * np.array([6, 6, -6])

    inputs = peak[None], numbers[None], others, np.float32(present)[None], facts
    quick = verdict.weigh(network, *(part[None] for part in inputs))
    np.testing.assert_allclose(quick[0, 0], slow, atol=1e-3)


@pytest.mark.parametrize("turn", [np.transpose, np.fliplr, np.flipud])
def test_an_event_is_described_alike_however_the_frame_is_turned(turn):
    field = scenes.field(scenes.peaked(3), count=6, struck=0, on_sky=1)
    model, events = events_of(field.frame)
    numbered = turn(np.arange(field.frame.size).reshape(field.frame.shape))
    y, x = np.divmod(np.argsort(numbered.ravel()), numbered.shape[1])
    index = events.judged.y * events.width + events.judged.x
    moved = replace(events.judged, y=y[index], x=x[index])
    moved = Events.among(moved[np.lexsort((moved.x, moved.y))], 4.5, events.width)

    def described(residual, some):
        outlines = company.Outlines.of(some)
        numbers = company.own_numbers(some, outlines, residual.shape)
        order = np.argsort(some.excess)
        return np.hstack(company.describe_events(residual, some, outlines, numbers, order))

    residual = model.exposure.residual
    turned = replace(residual, frame=Frame(turn(field.frame)))
    differences = abs(described(residual, events) - described(turned, moved))
    assert len(differences) > 30
    # A one-pixel event has no axis of its own, so its rays differ.
    assert np.mean(differences.max(1) < 0.05) > 0.9


def test_an_outline_is_that_of_the_track():
    frame, steps = blank((120, 130)), np.arange(21)
    frame[40 + steps, 90 - steps] += 200 * SIGMA
    events = events_of(frame)[1]
    outline = company.Outlines.of(events)[[events.excess.argmax()]]
    assert outline.centre == pytest.approx(80 + 50j, abs=0.2)
    assert outline.axis**2 == pytest.approx(-1j, abs=0.02)
    assert outline.reach.sum() == pytest.approx(20 * np.sqrt(2), abs=1.5)
    assert outline.minor < 0.1


def test_the_same_event_is_doubted_more_among_its_like(monkeypatch):
    """The pixel network's own view of the frame is held fixed, so only the company differs."""
    rng, light = np.random.default_rng(0), np.zeros((330, 330))
    for y, x in np.mgrid[0:299:23, 0:299:23].reshape(2, -1).T:
        stamp = scenes.star(scenes.turned(0.8, 0.8, 0), *rng.uniform(-0.5, 0.5, 2))
        light[y : y + 31, x : x + 31] += stamp * 2e3 * 30 ** rng.random()
    model, events = events_of(observe(light))
    assert len(events) > 20
    with np.errstate(all="ignore"):
        together = verdict.judge_events(model, events)
        sources = replace(model.sources, peaks=model.sources.peaks[:, :0])
        alone = verdict.judge_events(replace(model, sources=sources), events)
    assert together.worth.max() < 0
    assert np.median(alone.worth - together.worth) > 1


@pytest.mark.parametrize(("risk", "warns"), [(0.3, True), (0.002, False)])
def test_an_expected_loss_is_warned_of_with_its_places(monkeypatch, risk, warns, recwarn):
    def judge_events(model, events):
        risks = np.where(events.peaks.y == 20, 2 * risk, risk)
        return verdict.Verdicts(np.ones(len(events)), 1 - risks, risks)

    monkeypatch.setattr(extended, "judge_events", judge_events)
    frame = blank((200, 200))
    frame[20::40, 30::40] += 100 * SIGMA
    crrhoads.detect(frame, psffwhm=3)
    assert [one.category for one in recwarn] == [crrhoads.LightLossWarning] * warns
    assert all(f"({x}, 20)" in str(one.message) for one in recwarn for x in range(30, 200, 40))
    recwarn.clear()
    crrhoads.detect(frame, psffwhm=3, protect=np.ones(frame.shape, bool))
    assert not recwarn
