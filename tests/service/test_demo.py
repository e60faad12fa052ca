"""The demo's forecast rolls on."""

from datetime import timedelta

from app.demo.feeders import EXAMPLES
from app.demo.rolling import RollingDemo
from tests.service.documents import MIDNIGHT, quarters, schedule


def test_each_quarter_hour_adds_a_day_ahead_for_the_examples_still_there(service):
    paper = next(example for example in EXAMPLES if example.steady)
    service.http.put_feeder(paper.feeder, paper.id)
    demo = RollingDemo(service.engine)

    rolls = [demo.roll(MIDNIGHT + timedelta(minutes=minute)) for minute in (1, 14, 16)]
    service.work()

    assert rolls == [[1], [], [2]]
    expected = [(start, end, 2 if start else 1) for start, end in quarters(97)]
    assert schedule(service.http.envelopes(connection="p1")) == expected
