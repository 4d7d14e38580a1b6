"""Planning without a centre: one agent for each gNB, and messages between neighbours.

Only `protocol` and `sites` see the network. An agent is made from its `Site`, and from then on is
given messages and nothing else. See docs/agents.md.
"""
