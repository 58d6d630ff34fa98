"""The application closes, breaks or blocks things behind the site's back."""

import pytest

from tests.site_agent.embed.hosts import await_word

OPEN = """
        site, counter = open_counter()
        count(counter, 5)
        assert site.flush(60)
"""
# What takes the numbers of the closed descriptors.
SUCCESSORS = {"nothing": 0, "sockets": 8}


@pytest.mark.parametrize("ending", ["assert site.flush(60)", "site.close()", "join(fork(check))"])
@pytest.mark.parametrize("successors", SUCCESSORS)
def test_closing_every_descriptor_costs_no_event_and_harms_no_file(host, successors, ending):
    process = host.start(f"""{OPEN}
        import gc, socket
        os.closerange(3, 1024)
        ends = [end for _ in range({SUCCESSORS[successors]}) for end in socket.socketpair()]
        for end in ends:
            end.send(b"mine")
        def check():
            gc.collect()
            for end in ends:
                assert end.recv(100, socket.MSG_DONTWAIT | socket.MSG_PEEK) == b"mine"
        count(counter, 995)
        {ending}
        site.close()
        check()
    """)
    assert "Traceback" not in host.finish(process)[1]
    host.assert_total(1_000)


def test_a_daemon_that_forks_twice_and_closes_everything(host):
    host.run(f"""{OPEN}
        for _ in range(2):
            count(counter, 100)
            if os.fork():
                os._exit(0)
        os.closerange(3, 1024)
        count(counter, 1000)
    """)
    host.assert_total(1_205)


@pytest.mark.parametrize("error", ["MemoryError", "SystemExit", "KeyboardInterrupt"])
def test_the_link_recovers_from_any_exception_in_any_place(host, error):
    process = host.start(f"""{OPEN}
        from site_agent.core.link import Link
        from site_agent.runtime.link_thread import LinkThread
        from site_agent.transport.call import Call
        for owner, name in [(Link, "step"), (Call, "exchange"), (LinkThread, "_carry_out")]:
            sound, failures = getattr(owner, name), [{error}] * 3
            def failing(*arguments):
                if failures:
                    raise failures.pop()
                return sound(*arguments)
            setattr(owner, name, failing)
            while failures:
                assert site.flush(60)
            setattr(owner, name, sound)
            count(counter, 100)
        tell_and_wait()
    """)
    await_word(process)
    host.assert_total(305)
    assert "Traceback" not in host.finish(process)[1]


@pytest.mark.parametrize("ending", ["", "threading.Thread.start = sound; assert site.flush(60)"])
def test_a_dead_thread_that_cannot_be_replaced_at_once_loses_nothing(host, ending):
    process = host.start(f"""{OPEN}
        shared, sound = site._slot.agent.shared, threading.Thread.start
        def refuse(thread):
            raise RuntimeError("can't start new thread")
        threading.Thread.start, shared.step = refuse, lambda *_: sys.exit()
        while threading.active_count() > 1:
            site.flush(0.01)
        del shared.step
        count(counter, 100)
        {ending}
    """)
    assert "Traceback" not in host.finish(process)[1]
    host.assert_total(105)


@pytest.mark.parametrize("fault", ["1 / 0", "sys.exit()", "threading.Event().wait()"])
def test_a_link_that_cannot_go_on_does_not_hold_up_the_exit(host, fault):
    process = host.start(f"""{OPEN}
        site._slot.agent.shared.step = lambda *_: {fault}
        count(counter, 100)
    """)
    assert "up to 100 events may be missing" in host.finish(process)[1]


def test_a_log_handler_that_fails_does_not_keep_it_from_connecting(host):
    host.run(f"""
        import logging
        logging.getLogger("tallywire.site").setLevel(logging.INFO)
        logging.getLogger("tallywire.site").addFilter(lambda record: 1 / 0)
        {OPEN}
    """)
    host.assert_total(5)


def test_its_thread_takes_no_signal_that_the_application_waits_for(host):
    host.run(f"""{OPEN}
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        os.kill(os.getpid(), signal.SIGTERM)
        assert site.flush(60)
        assert signal.sigwait([signal.SIGTERM]) == signal.SIGTERM
    """)
    host.assert_total(5)
