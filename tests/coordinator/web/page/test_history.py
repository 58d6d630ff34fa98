from coordinator.web.page.history import MAX_POINTS, MAX_TRACES, TRUTH_PATIENCE_MS, History, Trace
from tallywire.reading import Reading


def trace_of(*samples):
    """Takes and gives triples of a time, an estimate and a true count."""
    trace = Trace()
    for time_ms, estimate, supplied in samples:
        reading = Reading("events", estimate, estimate - 1, estimate + 1, False, 1, 0, 0)
        trace.add(time_ms, reading, supplied)
    return [(point.time_ms, point.estimate, point.true_count) for point in trace.points]


def test_pause_is_kept_as_its_two_ends():
    pause = [(time_ms, 10, None) for time_ms in range(0, 5_001, 200)]
    assert trace_of(*pause, (5_200, 20, None)) == [pause[0], pause[-1], (5_200, 20, None)]


def test_changed_estimate_waits_for_its_true_count():
    assert trace_of((0, 10, 11), (200, 20, 11), (400, 20, 21)) == [(0, 10, 11), (400, 20, 21)]


def test_true_count_of_a_finished_attack_is_dropped_when_others_count_on():
    later = TRUTH_PATIENCE_MS
    assert trace_of((0, 10, 11), (later, 500, 11)) == [(0, 10, 11), (later, 500, None)]


def test_trace_keeps_its_newest_points():
    samples = [(i, i + 1, None) for i in range(MAX_POINTS + 10)]
    assert trace_of(*samples) == samples[10:]


def test_trace_that_was_asked_for_longest_ago_makes_room():
    history = History()
    for generation in [*range(MAX_TRACES), 0, MAX_TRACES]:
        history.follow(generation, 1)
    assert history.traces.keys() == set(range(MAX_TRACES + 1)) - {1}
