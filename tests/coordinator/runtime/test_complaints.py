from coordinator.runtime.complaints import MAX_COMPLAINTS, QUIET_SECONDS, Complaints


def test_a_complaint_is_repeated_only_after_a_quiet_time(caplog):
    complaints = Complaints()
    for text, now in (("a", 0), ("b", 1), ("a", QUIET_SECONDS - 1), ("a", QUIET_SECONDS)):
        complaints.warn(text, now)
    assert caplog.messages == ["a", "b", "a"]


def test_a_flood_of_different_complaints_is_cut_off(caplog):
    complaints = Complaints()
    for number in range(2 * MAX_COMPLAINTS):
        complaints.warn(str(number), 0)
    assert len(caplog.messages) == MAX_COMPLAINTS
