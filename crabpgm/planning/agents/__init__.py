"""This package plans without a centre, by an agent for each gNB and messages between neighbours.

Only `protocol` and `sites` see the whole network. An agent is made from its `Site`, and from then
on is given nothing but messages. See docs/agents.md.
"""
