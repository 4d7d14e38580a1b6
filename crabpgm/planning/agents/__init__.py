"""This package plans without a centre: each gNB has an agent, which exchanges messages with
neighbours.

Only `protocol` and `sites` see the whole network. An agent is made from its `Site`, and from then
on is given nothing but messages. See docs/agents.md.
"""
