import json

import click

from tallywire.cli.options import option
from tests.support.faults import assert_refused
from tests.support.processes import tallywire


def test_flags_and_variables_take_numbers_as_people_type_them():
    flags = ("--sites", "1k", "--epsilon", "5%", "--json")
    done = tallywire("plan", *flags, env={"TALLYWIRE_EVENTS": "9.007199254740993e15"})
    plan = json.loads(done.stdout)
    assert (plan["sites"], plan["epsilon"], plan["events"]) == (1_000, 0.05, 2**53 + 1)


def test_an_ambiguous_number_is_a_wrong_call():
    assert_refused(tallywire("plan", "--sites", "1,5"), 2, "'--sites': '1,5' is ambiguous")


def test_the_range_is_still_checked():
    assert_refused(tallywire("plan", "--sites", "1T"), 2, "1000000000000 is not in the range")


def test_every_kind_of_number_flag_gets_it_and_text_stays_text():
    @click.command()
    @option("--plain", type=int)
    @option("--implied", default=0.5)
    @option("--ranged", type=click.FloatRange(0, 1))
    @option("--many", type=int, multiple=True)
    @option("--text")
    def command(**values):
        return values

    flags = "--plain 1k --implied 1% --ranged 2% --many 1k --many 2k --text 1k"
    assert command.main(flags.split(), standalone_mode=False) == {
        "plain": 1_000,
        "implied": 0.01,
        "ranged": 0.02,
        "many": (1_000, 2_000),
        "text": "1k",
    }
