"""A Site leaves its host as it found it, and bears with what the host does."""

import pytest


def test_it_installs_nothing_and_imports_nothing_heavy(host):
    host.run("""
        import asyncio, logging, random
        def state():
            handlers = [signal.getsignal(number) for number in signal.valid_signals()]
            hooks = (sys.excepthook, threading.excepthook, sys.getswitchinterval(), os._exit)
            logs = (logging.root.level, logging.root.handlers[:], logging.lastResort)
            policy = asyncio.events._event_loop_policy
            return handlers, hooks, logs, policy, dict(os.environ), random.getstate()
        before = state()
        site, counter = open_counter()
        count(counter, 100)
        await_stream(site)
        assert state() == before
        assert threading.active_count() == 2
        for name in ("tallywire", "tallywire.site"):
            assert not logging.getLogger(name).handlers and not logging.getLogger(name).level
        heavy = {"aiohttp", "click", "grpc", "matplotlib", "numpy", "rich", "uvloop"}
        assert not heavy & sys.modules.keys()
    """)
    host.assert_total(100)


def test_closing_frees_its_thread_and_descriptors(host):
    host.run("""
        def use():
            site, counter = open_counter()
            with site:
                counter.inc()
            while threading.active_count() > 1:
                time.sleep(0.002)
            return site, len(os.listdir("/dev/fd"))
        uses = [use() for _ in range(10)]
        assert uses[0][1] == uses[-1][1]
    """)
    host.assert_total(10)


@pytest.mark.parametrize("fork_support", [{}, {"GRPC_ENABLE_FORK_SUPPORT": "0"}], ids=str)
def test_beside_the_applications_own_grpc(host, fork_support):
    process = host.start(
        """
        import asyncio, grpc
        from concurrent.futures import ThreadPoolExecutor
        site, counter = open_counter()
        def echo(request, context):
            counter.inc()
            return request
        methods = {"Echo": grpc.unary_unary_rpc_method_handler(echo)}
        handler = grpc.method_handlers_generic_handler("App", methods)
        server = grpc.server(ThreadPoolExecutor(2), [handler])
        target = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        options = [("grpc.enable_http_proxy", 0)]
        async def call_from_asyncio():
            async with grpc.aio.insecure_channel(target, options) as channel:
                for _ in range(20):
                    assert await channel.unary_unary("/App/Echo")(b"hi") == b"hi"
        asyncio.run(call_from_asyncio())
        with grpc.insecure_channel(target, options) as channel:
            for _ in range(20):
                assert channel.unary_unary("/App/Echo")(b"hi") == b"hi"
        server.stop(None).wait()
        """,
        **fork_support,
    )
    host.finish(process)
    host.assert_total(40)


def test_children_count_where_grpc_could_not_run(host):
    host.run(
        """
        import grpc
        channel = grpc.insecure_channel(ADDRESS, [("grpc.enable_http_proxy", 0)])
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        healthy = check(b"")
        site, counter = open_counter()
        counter.inc()
        await_stream(site)
        def child():
            count(counter, 10)
            site.close()
            os._exit(0)  # Before Python frees the application's channel.
        for _ in range(8):
            join(fork(child))
        assert check(b"") == healthy
        """,
        GRPC_ENABLE_FORK_SUPPORT="0",
    )
    host.assert_total(81)


def test_counting_from_signal_handlers_and_finalizers(host):
    events = host.run("""
        import gc, itertools
        site, counter = open_counter()
        extra, cut_in = itertools.count(), 0
        def on_alarm(*_):
            global cut_in
            cut_in += site._slot.agent.shared.is_interrupted()
            counter.inc()
            next(extra)
        class Cycle:
            def __init__(self):
                self.me = self
            def __del__(self):
                counter.inc(2)
        gc.set_threshold(3)
        signal.signal(signal.SIGALRM, on_alarm)
        signal.setitimer(signal.ITIMER_REAL, 0.0005, 0.0005)
        rounds = 0
        while cut_in < 50:
            Cycle()
            counter.inc()
            counter.inc(3)
            rounds += 1
        signal.setitimer(signal.ITIMER_REAL, 0)
        gc.collect()
        print(6 * rounds + next(extra))
    """)
    host.assert_total(int(events))


@pytest.mark.parametrize("counter_first", [False, True])
def test_a_finalizer_counts_though_its_counter_is_garbage_too(host, counter_first):
    host.run(f"""
        import gc
        class Job:
            def __del__(self):
                self.counter.inc()
                self.counter.inc(2)
        gc.disable()
        early = Job() if not {counter_first} else None
        site, counter = open_counter()
        counter.inc(1_000)
        await_stream(site)
        job = early or Job()
        job.me, job.counter = job, counter
        del early, job, site, counter
        gc.collect()
    """)
    host.assert_total(1_003)


def test_an_exception_from_a_signal_handler_costs_at_most_the_event_at_hand(host):
    events = host.run("""
        site, counter = open_counter()
        counter.inc(10**7)
        await_stream(site)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        events = 10**7
        for _ in range(300):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.0003)
                while True:
                    counter.inc()
                    events += 1
            except KeyboardInterrupt:
                pass
        print(events)
    """)
    assert 0 <= host.coordinator.reading(host.name, exact=True).estimate - int(events) <= 300


def test_closing_from_a_signal_handler_in_the_middle_of_an_event(host):
    events = host.run("""
        site, counter = open_counter()
        events = 0
        def on_alarm(*_):
            if site._slot.agent.shared.is_interrupted():
                signal.setitimer(signal.ITIMER_REAL, 0)
                site.close()
                print(events)
                sys.exit()
        counter.inc(0)
        signal.signal(signal.SIGALRM, on_alarm)
        signal.setitimer(signal.ITIMER_REAL, 0.02, 0.002)
        while True:
            counter.inc(2)
            events += 2
    """)
    assert host.coordinator.reading(host.name, exact=True).estimate - int(events) in (0, 2)


def test_a_process_that_can_start_no_thread_delivers_at_exit(host):
    host.run("""
        def refuse(thread):
            raise RuntimeError("can't start new thread")
        threading.Thread.start = refuse
        count(open_counter()[1], 100)
    """)
    host.assert_total(100)


def test_it_connects_once_there_are_file_descriptors_again(host):
    process = host.start("""
        import logging, resource
        site, counter = open_counter()
        complained = threading.Event()
        logging.getLogger("tallywire.site").addFilter(lambda record: not complained.set())
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        count(counter, 100)
        complained.wait()
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    """)
    assert "too many open files" in host.finish(process)[1]
    host.assert_total(100)
