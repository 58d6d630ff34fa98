import re

import pytest

from tests.site_agent.embed.hosts import await_word, resume
from tests.support.processes import eventually

MOMENTS = {"while connecting": "", "with a stream open": "await_stream(site)"}


@pytest.mark.parametrize("moment", MOMENTS)
def test_five_events_before_a_fork_and_a_thousand_in_each_of_four_children(host, moment):
    host.run(f"""
        site, counter = open_counter()
        count(counter, 5)
        {MOMENTS[moment]}
        join(*[fork(lambda: count(counter, 1000)) for _ in range(4)])
    """)
    host.assert_total(4_005)


def test_forking_before_first_use_and_again_in_the_children(host):
    host.run("""
        site, counter = open_counter()
        def child():
            count(counter, 100)
            join(*[fork(lambda: count(counter, 10)) for _ in range(2)])
            count(counter, 100)
        join(fork(child), fork(child), fork(lambda: None))
        counter.inc()
    """)
    host.assert_total(441)


def test_many_forks_while_other_threads_count(host):
    events = host.run("""
        site, counter = open_counter()
        stop, totals = threading.Event(), []
        def work():
            events = 0
            while not stop.is_set():
                count(counter, 20)
                counter.inc(2)
                events += 22
            totals.append(events)
        def child():
            count(counter, 10)
            site.close()
            os._exit(0)
        sys.setswitchinterval(1e-4)
        threads = [start(work) for _ in range(3)]
        forks = int(os.environ.get("TEST_FORKS", 30))
        for _ in range(forks):
            join(fork(child))
        stop.set()
        for thread in threads:
            thread.join()
        print(sum(totals) + 10 * forks)
    """)
    host.assert_total(int(events))


def test_the_parent_keeps_its_stream_and_its_state_folder(host):
    process = host.start("""
        import logging
        logging.basicConfig(level=logging.INFO)
        site, counter = open_counter(state_dir="state")
        count(counter, 5)
        await_stream(site)
        for _ in range(4):
            join(fork(lambda: count(counter, 100)))
            count(counter, 10)
        tell_and_wait()
    """)
    await_word(process)
    host.assert_total(445)
    _, log = host.finish(process)
    assert log.count("connected to") == 5 and "WARNING" not in log
    host.run('open_counter(state_dir="state")[1].inc()')
    host.assert_total(446)


def test_a_child_holds_neither_the_connection_nor_the_folder_of_a_killed_parent(host):
    process = host.start("""
        site, counter = open_counter(state_dir="state")
        count(counter, 5)
        await_stream(site)
        def child():
            sockets = os.popen(f"ls -l /proc/{os.getpid()}/fd").read().count("socket:")
            print(sockets, flush=True)
            sys.stdin.read()
        tell_and_wait()
        join(fork(child))
    """)
    await_word(process)
    host.assert_total(5)
    resume(process)
    await_word(process, "0")
    process.kill()
    eventually(lambda: host.coordinator.reading(host.name).stale_sites == 1)
    host.run('open_counter(state_dir="state")[1].inc()')
    host.assert_total(6)
    host.finish(process, status=-9)


def test_a_closed_site_stays_closed_in_a_child(host):
    process = host.start("""
        site, counter = open_counter(state_dir="state")
        counter.inc()
        site.close()
        with open("kept", "w") as kept:  # It may get the number of the folder's descriptor.
            join(fork(lambda: (counter.inc(), os.fstat(kept.fileno()))))
    """)
    assert "the site is closed" in host.finish(process)[1]
    host.assert_total(1)


def test_a_server_that_forks_from_c_before_first_use(host):
    host.run("""
        import ctypes
        site, counter = open_counter()
        os.fork = ctypes.PyDLL(None).fork
        join(*[fork(lambda: count(counter, 100)) for _ in range(3)])
    """)
    host.assert_total(300)


FORK_FROM_C = """
    import ctypes

    def fork_from_c():
        # Python itself can hang in the child if a thread was waiting for the interpreter's lock.
        # So they all wait for the site's.
        with site._slot.agent.shared.lock:
            while {f.f_code.co_name for f in sys._current_frames().values()} != WAITING:
                time.sleep(0.01)
            return ctypes.PyDLL(None).fork()

    os.fork, WAITING = fork_from_c, {"fork_from_c", "__enter__"}
    sys.setswitchinterval(100)  # So that a thread runs until it waits.
    site, counter = open_counter(state_dir="state")
    counter.inc(10**6)
    assert site.flush(60)
    count(counter, 100)
    time.sleep(0.05)
"""


def test_a_child_that_is_forked_from_c_in_use_and_flushes_first_misses_nothing(host):
    host.run(
        f"""{FORK_FROM_C}
    join(*[fork(lambda: (site.flush(), count(counter, 10_000))) for _ in range(2)])
    counter.inc()
    """
    )
    host.assert_total(1_020_101)


def test_one_that_does_not_flush_notices_by_itself_and_says_what_it_may_have_missed(host):
    process = host.start(f"{FORK_FROM_C}\n    join(fork(lambda: count(counter, 10_000)))")
    doubt = re.search(r"up to (\d+) of its first events", host.finish(process)[1])
    missing = 1_010_100 - host.coordinator.reading(host.name, exact=True).estimate
    assert 0 <= missing <= (int(doubt[1]) if doubt else 0) <= 8_192


@pytest.mark.parametrize("first_import", ["in the parent", "in the child"])
def test_a_child_that_ends_through_os_exit_loses_nothing_and_keeps_its_status(host, first_import):
    host.run(f"""
        if {first_import == "in the parent"}:
            import site_agent.embed.site
        pid = fork(lambda: (count(open_counter()[1], 1000), os._exit(7)))
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7
    """)
    host.assert_total(1_000)


def test_os_exit_ends_a_child_that_holds_the_sites_lock(host):
    host.run("""
        site, counter = open_counter()
        def child():
            counter.inc()
            with site._slot.agent.shared:
                os._exit(0)
        join(fork(child))
    """)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_multiprocessing_workers_that_exit_normally_lose_nothing(host, method):
    host.run(f"""
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        site, counter = open_counter()
        def work(events):
            count(counter, events)
        def leave_a_thread_counting():
            counter.inc()
            start(lambda: (threading.main_thread().join(), work(999)))
        if __name__ == "__main__":
            work(5)
            context = multiprocessing.get_context({method!r})
            worker = context.Process(target=leave_a_thread_counting)
            worker.start()
            with context.Pool(2) as pool:
                pool.map(work, [100] * 10)
                pool.close()
                pool.join()
            with ProcessPoolExecutor(2, context) as executor:
                list(executor.map(work, [200] * 10))
            worker.join()
            assert worker.exitcode == 0
    """)
    host.assert_total(4_005)


@pytest.mark.parametrize("method", ["fork", "forkserver"])
def test_a_worker_that_is_the_first_to_import_the_package(host, method):
    host.run(f"""
        import multiprocessing
        def work():
            count(open_counter()[1], 10)
        def work_late():
            start(lambda: (threading.main_thread().join(), work()))
        if __name__ == "__mp_main__":
            work()  # Counted while the worker imports this script.
        if __name__ == "__main__":
            for target in (work, work_late):
                worker = multiprocessing.get_context({method!r}).Process(target=target)
                worker.start()
                worker.join()
    """)
    host.assert_total(20 if method == "fork" else 40)


def test_subprocesses_inherit_nothing(host):
    host.run("""
        import subprocess
        site, counter = open_counter()
        for options in [{}, {"close_fds": False}, {"preexec_fn": os.getpid}] * 5:
            count(counter, 10)
            assert b"socket:" not in subprocess.check_output(["ls", "-l", "/dev/fd/"], **options)
    """)
    host.assert_total(150)
