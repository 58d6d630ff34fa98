import pytest

from site_agent.core.decision import Terms
from site_agent.core.desk import Desk
from site_agent.runtime.agent import Agent, AgentOptions
from tallywire.wire.address import Address


def test_an_interrupted_decision_leaves_the_lock_free(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    agent = Agent(AgentOptions(Address("127.0.0.1", 1)))  # It is never started.
    monkeypatch.setattr(Desk, "decide_at_once", interrupt)
    with pytest.raises(KeyboardInterrupt):
        agent.gate.take_at_once(Terms("api", 1), 1)
    assert not agent.shared.is_interrupted()
