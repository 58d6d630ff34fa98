"""The live page in real Chromium, on real coordinators."""

import json
import re
import signal
import time

import pytest
from playwright.sync_api import expect

from adversary.local_cluster import LocalCluster
from coordinator.web.page.state import MAX_BARS, MAX_LISTED_COUNTERS, MAX_LISTED_QUOTAS
from tallywire import Client, Site
from tallywire.protocols.settings import Settings
from tests.support.faults import fed_site, request, visit
from tests.support.processes import fetch, free_address, tallywire

HOSTILE_NAMES = [
    "<img src=x onerror=alert(1)>",
    "</span><script>alert(1)</script>",
    '" onmouseover="alert(1)',
    "javascript:alert(1)",
    "a&counter=b#c%20+d/../?",
    "  two  spaces ",
    "__proto__",
    "עברית 計数 🙂",
]

# The lowest contrast, as WCAG defines it, of any visible text with what is painted behind it.
LOWEST_CONTRAST = """() => {
  const parse = (text) => text.match(/[\\d.]+/g).map(Number);
  const over = ([r, g, b, a = 1], under) => [r, g, b].map((v, i) => a * v + (1 - a) * under[i]);
  const behind = (e) =>
    e ? over(parse(getComputedStyle(e).backgroundColor), behind(e.parentElement)) : [0, 0, 0];
  const linear = (v) => (v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
  const light = (c) =>
    [0.2126, 0.7152, 0.0722].reduce((s, w, i) => s + w * linear(c[i] / 255), 0.05);
  const texts = [...document.querySelectorAll("body *")]
    .filter((e) => e.checkVisibility() && !e.children.length && e.textContent);
  return Math.min(...texts.map((e) => {
    const style = getComputedStyle(e);
    const ratio = light(parse(e.ownerSVGElement ? style.fill : style.color)) / light(behind(e));
    return Math.max(ratio, 1 / ratio);
  }));
}"""


def number(text):
    return int(text.replace(",", ""))


def cost_rows(page, part):
    rows = (row.split("\t") for row in page.locator(f"#{part} tr").all_inner_texts())
    return {row[0]: (number(row[-2]), number(row[-1])) for row in rows}


def assert_fits_its_screen(page):
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    spilling = "cards => cards.filter(c => c.scrollWidth > c.clientWidth).map(c => c.id)"
    assert page.locator(".card").evaluate_all(spilling) == []


@pytest.fixture(params=["robust", "hyz12"])
def attacked(request):
    """The page's address and the adversary's result, after an attack that nobody watched."""
    with LocalCluster(Settings(request.param, 0.125, c=1), sites=16, processes=1) as cluster:
        flags = ["--sites=16", "--events=5000", "--seed=1", "--rate=5000", "--json"]
        done = tallywire("attack", "--coordinator", cluster.address, *flags)
        assert done.returncode == 0, done.stderr
        yield cluster.url, json.loads(done.stdout)


def test_page_shows_an_attack_on_a_desk_and_a_phone_in_light_and_dark(open_page, attacked):
    url, result = attacked
    page = open_page(url)
    expect(page.locator("#truth")).to_have_text("5,000")
    expect(page.locator("#estimate")).to_have_text(f"{result['estimate']:,}")
    expect(page.locator("#settings")).to_have_text(f"{result['protocol']}, ε = 12.5%")
    reading = json.loads(fetch(f"{url}/v1/counters/events"))
    expect(page.locator("#range")).to_have_text(f"Band: {reading['low']:,} to {reading['high']:,}")
    chance = re.search(r"sampling_probability\{.*\} (\S+)", fetch(f"{url}/metrics"))[1]
    expect(page.locator("#probability")).to_have_text(f"1 in {round(1 / float(chance)):,}")
    verdict = "within" if reading["low"] <= 5000 <= reading["high"] else "beyond"
    expect(page.locator("#verdict")).to_contain_text(f"{verdict} ±12.5%")
    expect(page.locator("#site-count")).to_have_text("16 connected")
    expect(page.locator("#site-list .name")).to_have_text([f"site-{i:02}" for i in range(16)])

    sent = (result["messages"], result["bits"])
    assert tuple(map(sum, zip(*cost_rows(page, "types").values(), strict=True))) == sent
    assert "↓\N{NO-BREAK SPACE}broadcast" in cost_rows(page, "types")
    comparison = cost_rows(page, "comparison")
    assert comparison[f"{result['protocol']}, in all"] == sent
    assert comparison["One message per event"][0] == 5000

    boxes = page.evaluate("""() => ["band", "estimate", "truth"].map((kind) => {
      const { y, width, height } = document.querySelector(`#totals .${kind}`).getBBox();
      return { y, width, height };
    })""")
    assert all(box["width"] > 300 and box["height"] > 20 for box in boxes)
    band, estimate, truth = boxes
    assert band["y"] < estimate["y"]
    if result["protocol"] == "hyz12":
        assert verdict == "beyond"
        assert estimate["y"] < truth["y"]

    chart = page.locator("#totals")
    chart.hover(position={"x": chart.bounding_box()["width"] - 9, "y": 50})
    expect(page.locator("#moment")).to_contain_text(f"{result['estimate']:,}, true 5,000")

    page.set_viewport_size({"width": 320, "height": 640})
    assert_fits_its_screen(page)
    for scheme, is_dark in (("light", False), ("dark", True)):
        page.emulate_media(color_scheme=scheme)
        ground = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert (max(map(int, re.findall(r"\d+", ground))) < 64) == is_dark
        assert page.evaluate(LOWEST_CONTRAST) >= 4.5


def test_page_follows_a_counter_from_its_first_event_to_its_deletion(open_page, processes):
    coordinator = processes.coordinator()
    page = open_page(f"{coordinator.http}/#counter=orders")
    expect(page.locator("#nothing")).to_contain_text("Nothing to show for “orders”")
    expect(page.locator("#problem")).to_contain_text("no counter 'orders'")
    with Site(coordinator.address) as site, Client(coordinator.address) as client:
        for total in ("3", "6"):
            site.counter("orders").inc(3)
            expect(page.locator("#estimate")).to_have_text(total)
        expect(page.locator("#range")).to_have_text("Exact")
        expect(page.locator("#probability")).to_have_text("1")
        for of_an_adversary in ("#truth", "#truth-key", "#attack"):
            expect(page.locator(of_an_adversary)).to_be_hidden()
        client.delete("orders")
        expect(page.locator("#chosen")).to_be_hidden()
    visit(coordinator.address, {"orders": 1})
    expect(page.locator("#estimate")).to_have_text("1")


def test_hostile_names_stay_text(open_page, processes):
    coordinator = processes.coordinator()
    with Site(coordinator.address, name=HOSTILE_NAMES[0]) as site:
        for amount, name in enumerate(HOSTILE_NAMES, 1):
            site.counter(name).inc(amount)
        page = open_page(coordinator.http)
        names = page.locator("#counter-list .name")
        expect(names).to_have_count(len(HOSTILE_NAMES))
        assert names.all_text_contents() == HOSTILE_NAMES[::-1]
        for amount, name in enumerate(HOSTILE_NAMES, 1):
            names.nth(len(HOSTILE_NAMES) - amount).click()
            expect(page.locator("#estimate")).to_have_text(str(amount))
            assert page.locator("#name").text_content() == name
        expect(page.locator("#site-list .name")).to_have_text(HOSTILE_NAMES[:1])
        page.get_by_role("searchbox").fill("<IMG")
        expect(names).to_have_text(HOSTILE_NAMES[:1])
        page.goto(f"{coordinator.http}/#counter=<img src=y onerror=alert(2)>")
        expect(page.locator("#nothing-title")).to_contain_text("<img src=y onerror=alert(2)>")
        expect(page.locator("main img, main script")).to_have_count(0)

        # The second line of defence: the browser refuses markup from any script of the page.
        policy = page.request.get(coordinator.http).headers["content-security-policy"]
        assert {"default-src 'none'", "require-trusted-types-for 'script'"} <= {*policy.split("; ")}


def test_longest_name_and_largest_total_fit_a_phone_and_lose_no_digit(open_page, processes):
    coordinator = processes.coordinator()
    with Site(coordinator.address, name="M" * 200) as site:
        site.counter("W" * 200).inc(2**62 + 1)
        coordinator.wait_for_total(2**62 + 1, "W" * 200)
        page = open_page(coordinator.http, phone=True)
        expect(page.locator("#estimate")).to_have_text(f"{2**62 + 1:,}")
        page.locator("summary").tap()
        assert_fits_its_screen(page)


def test_10_000_counters_are_searchable_and_do_not_reach_the_browser(open_page, processes):
    coordinator = processes.coordinator()
    visit(coordinator.address, {f"route.{i}": i + 1 for i in range(10_000)}, patience_seconds=120)
    page = open_page(coordinator.http)
    expect(page.locator("#counter-count")).to_have_text("10,000")
    expect(page.locator("#counter-list li")).to_have_count(MAX_LISTED_COUNTERS)
    expect(page.locator("#more-counters")).to_contain_text("9,950 more")
    assert page.locator("*").count() < 500
    assert len(fetch(f"{coordinator.http}/page/state")) < 5_000

    search = page.get_by_role("searchbox")
    search.press_sequentially("Route.987")
    expect(page.locator("#counter-count")).to_have_text("11 of 10,000")
    expect(search).to_be_focused()
    page.get_by_role("link", name="route.9876").click()
    expect(page.locator("#estimate")).to_have_text("9,877")
    search.fill("route.1")
    expect(page.locator("#counter-count")).to_have_text("1,111 of 10,000")
    assert page.locator("#counter-list .name").all_text_contents()[:2] == ["route.1", "route.1999"]
    search.fill("no such")
    expect(page.locator("#more-counters")).to_have_text("No name or label contains that.")


def test_series_are_ranked_filtered_and_summed_and_their_labels_stay_text(open_page, processes):
    coordinator = processes.coordinator()
    with Site(coordinator.address) as site:
        requests = site.counter("requests")
        for amount, value in enumerate(HOSTILE_NAMES, 1):
            requests.labels(tenant=value, route="/a").inc(amount)
        requests.labels(tenant=HOSTILE_NAMES[0], route="/b").inc(100)
        site.counter("logins").labels(route="/b").inc(50)
        coordinator.wait_for_total(136, "requests")
        page = open_page(coordinator.http)
        rows, estimate = page.locator("#counter-list a"), page.locator("#estimate")
        amounts, scope = page.locator("#counter-list .amount"), page.locator("#scope")
        expect(amounts).to_have_text(["100", "50", *"87654321"])
        expect(estimate).to_have_text("100")
        expect(page.locator("#site-list .amount")).to_have_text("100")
        for amount, value in enumerate(HOSTILE_NAMES, 1):
            rows.nth(10 - amount).click()
            expect(estimate).to_have_text(str(amount))
            assert page.locator("#labels a").all_text_contents() == ["route=/a", f"tenant={value}"]
            expect(rows.nth(10 - amount)).to_have_attribute("aria-current", "true")
        expect(scope).to_be_hidden()
        expect(page.locator("main img, main script")).to_have_count(0)

        page.locator("#labels a").first.click()
        expect(estimate).to_have_text("36")
        expect(scope).to_have_text("Sum of the series with these labels")
        expect(page.locator("#figures")).to_be_hidden()
        page.locator("#name").click()
        expect(estimate).to_have_text("136")
        expect(scope).to_have_text("Sum of all its series")

        for words, found in (("route=/b", ["100", "50"]), ("REQ route=/b", ["100"])):
            page.get_by_role("searchbox").fill(words)
            expect(amounts).to_have_text(found)
        page.get_by_role("searchbox").fill("requests")
        expect(amounts).to_have_text(["136", "100", *"87654321"])
        expect(page.locator("#more-counters")).to_be_hidden()

        for choice, cause in (("label=tenat=a", "its labels are"), ("window=soon", "is no window")):
            page.goto(f"{coordinator.http}/#counter=requests&{choice}")
            expect(page.locator("#problem")).to_contain_text(cause)


def test_longest_series_fits_a_phone_and_has_the_days_of_its_time_zone(open_page, processes):
    coordinator = processes.coordinator("--keep-windows=3")
    labels = {key * 40: "計" * 40 for key in "abcdefgh"}
    with Site(coordinator.address) as site:
        site.counter("計" * 66, "1mo", "Asia/Tokyo").labels(**labels).inc(7)
        page = open_page(coordinator.http, phone=True)
        page.locator("#counter-list a").tap()
        page.reload()
        expect(page.locator("#labels a")).to_have_count(8)
        expect(page.locator("#bars .window")).to_have_count(4)
        # In UTC that month starts on the last day of the one before.
        month = time.strftime("%b", time.gmtime(time.time() + 9 * 3600))
        expect(page.locator("#window-moment")).to_have_text(
            re.compile(rf"{month}t? \d+ \(Asia/Tokyo\): 7, unfinished")
        )
        assert_fits_its_screen(page)
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            assert page.evaluate(LOWEST_CONTRAST) >= 4.5


@pytest.mark.slow
def test_past_windows_are_bars_and_those_in_doubt_are_marked(open_page, processes):
    coordinator = processes.coordinator()
    other = fed_site(processes, coordinator)
    coordinator.wait_until_sure()
    with Site(coordinator.address) as site:
        for amount in (10, 40):
            site.counter("hits", window="2s").labels(tenant="acme").inc(amount)
            time.sleep(2.05 - time.time() % 2)  # Into the next window.
        page = open_page(f"{coordinator.http}/#counter=hits&label=tenant=acme")
        bars = page.locator("#bars")
        expect(bars).to_have_attribute("aria-label", re.compile(r": 10; [^;]*: 40; "))
        expect(page.locator("#estimate")).to_have_text("0")
        expect(page.locator("#bars .window")).to_have_count(MAX_BARS)
        expect(page.locator("#bars .window").last).to_have_class("window unfinished")
        heights = page.locator("#bars .window:not(.unfinished)").evaluate_all(
            "bars => bars.map(bar => bar.getBBox().height).filter(Boolean)"
        )
        assert heights == pytest.approx([heights[0], 4 * heights[0]], rel=0.01)
        bars.hover(position={"x": 56, "y": 50})
        expect(page.locator("#bars .window").first).to_have_class(re.compile("pointed"))

        # Its events still count for the comparison when the series has left memory.
        expect(page.locator("#counter-count")).to_have_text("0")
        page.reload()
        expect(page.locator("#comparison .messages").last).to_have_text("50")

        other.signal(signal.SIGSTOP)
        coordinator.reading("hits", exact=True)
        expect(page.locator("#bars .window").last).to_have_class("window unfinished unbounded")
        expect(page.locator("#bars .more").last).to_be_visible()
        expect(bars).to_have_attribute("aria-label", re.compile(r"at least 0, unfinished$"))
        other.signal(signal.SIGCONT)
        expect(page.locator("#bars .window").last).to_have_class("window unfinished")


def test_stale_site_is_named_and_casts_doubt_on_the_band_until_it_returns(open_page, processes):
    coordinator = processes.coordinator()
    site = fed_site(processes, coordinator, "--name=zurich", events=5)
    with Site(coordinator.address, name="amsterdam") as other:
        other.counter("events").inc()
        coordinator.wait_for_total(6)
        page = open_page(coordinator.http)
        expect(page.locator("#site-count")).to_have_text("2 connected")
        site.signal(signal.SIGSTOP)
        coordinator.reading(exact=True)
        expect(page.locator("#site-count")).to_have_text("1 connected, 1 stale")
        expect(page.locator("#site-list li").first).to_have_text(re.compile(r"zurich.*stale for"))
        expect(page.locator("#doubt")).to_contain_text("1 stale site")
        site.signal(signal.SIGCONT)
        expect(page.locator("#site-count")).to_have_text("2 connected")
        expect(page.locator("#doubt")).to_be_hidden()


def test_quotas_are_listed_with_the_most_used_first(open_page, processes):
    coordinator = processes.coordinator()
    page = open_page(coordinator.http)
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("#quotas")).to_be_hidden()
    with Site(coordinator.address) as site:
        api = site.quota("api", 1000, timeout=60)
        for number in range(1, MAX_LISTED_QUOTAS + 1):
            assert api.labels(tenant=number).take(100 * number)
        assert not api.labels(tenant=MAX_LISTED_QUOTAS).take()
        assert site.quota(HOSTILE_NAMES[0], 2**63 - 1, window="1mo", timeout=60).take(2**61)
    rows = page.locator("#quota-list li")
    expect(rows.locator(".amount")).to_have_text(
        ["2,310,000T of 9,220,000T", *(f"{used:,} of 1,000" for used in range(1000, 100, -100))]
    )
    expect(rows.first.locator(".name")).to_have_text(HOSTILE_NAMES[0])
    expect(page.locator("#quota-scope")).to_have_text("the 10 most used")
    expect(page.locator("#quota-list .spent")).to_have_text("api tenant=101,000 of 1,0001 refused")
    assert page.evaluate(LOWEST_CONTRAST) >= 4.5
    phone = open_page(coordinator.http, phone=True)
    expect(phone.locator("#quota-list li")).to_have_count(MAX_LISTED_QUOTAS)
    assert_fits_its_screen(phone)


@pytest.mark.slow
def test_page_of_a_cluster_says_that_the_database_is_away(open_page, processes, postgres):
    url = postgres.new_database()
    coordinator = processes.coordinator(f"--database={url}", "--shards=2")
    visit(coordinator.address, {"events": 7})
    page = open_page(coordinator.http)
    expect(page.locator("#estimate")).to_have_text("7")
    postgres.run(url, "ALTER SCHEMA tallywire RENAME TO away")
    expect(page.get_by_role("alert")).to_contain_text("cannot answer: it cannot reach the database")
    postgres.run(url, "ALTER SCHEMA away RENAME TO tallywire")
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#counter-list .amount")).to_have_text("7")


def test_lost_site_is_counted(open_page, processes):
    coordinator = processes.coordinator("--lost-after=1")
    site = fed_site(processes, coordinator, events=5)
    coordinator.wait_for_total(5)
    site.kill()
    page = open_page(coordinator.http)
    expect(page.locator("#site-count")).to_have_text("0 connected, 1 lost")
    expect(page.locator("#doubt")).to_contain_text("1 lost site")


@pytest.mark.slow
def test_page_says_when_the_coordinator_hangs_or_dies_and_finds_the_next(open_page, processes):
    http = f"--http={free_address()}"
    coordinator = processes.coordinator(http)
    visit(coordinator.address, {"events": 7})
    page = open_page(coordinator.http)
    link, notice = page.locator("#link"), page.get_by_role("alert")
    for blow in (signal.SIGSTOP, signal.SIGKILL):
        coordinator.signal(signal.SIGCONT)
        expect(link).to_have_text("Live")
        expect(notice).to_be_hidden()
        coordinator.signal(blow)
        expect(link).to_have_text("Offline")
        expect(notice).to_have_text(re.compile(r"Lost the coordinator.*from \d\d:\d\d:\d\d"))
        expect(page.locator("#estimate")).to_have_text("7")

    visit(processes.coordinator(http).address, {"events": 2})
    expect(page.locator("#estimate")).to_have_text("2")
    expect(link).to_have_text("Live")


def test_read_token_opens_the_page_as_a_password(open_page, processes, tmp_path):
    for name in ("write", "read"):
        (tmp_path / name).write_text(f"{name}-secret")
    coordinator = processes.coordinator(
        "--token-file=write", "--read-token-file=read", cwd=tmp_path
    )
    assert {request(coordinator.http, path)[0] for path in ("/", "/page/state")} == {401}
    assert request(coordinator.http, "/page/state?since_ms=soon", "Bearer read-secret")[0] == 400
    page = open_page(coordinator.http.replace("//", "//anyone:read-secret@"))
    expect(page.locator("#nothing-title")).to_have_text("No counters yet")
