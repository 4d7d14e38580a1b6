"""This package computes how much a change to one gNB, or to two, would change the utility.

A search tries millions of changes, so these kernels use single precision and SIMD vectors. The
tests hold them to the reference model, `radio.scorer`. The modules share these terms:

- An *assignment* gives every RF chain of every gNB a beam number, or `OFF`.
- A *scenario* is one possible placement of the zones. The utility is the mean over scenarios.
- A *link* is a gNB and a zone in its range. An *entry* is the same link in its zone's list.
- A *server* is one RF chain's beam in one scenario. Its number is
  `(gnb × rf_chains + rf_chain) × scenarios + scenario`.
- A server's *beam sums* add up, over its vehicles, the columns of `LinkTables.cqi_terms`.
- A *simple* network is planar, with one path per link and one server per zone. It has faster
  `single_path` kernels, and every other network uses the `multipath` kernels.

All powers are relative to the noise power.
"""
