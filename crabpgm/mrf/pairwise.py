"""The public model: a Markov field, with its bridges to other libraries."""

from typing import Any, Self

from crabpgm.mrf.model.factors import FactorSet
from crabpgm.mrf.model.field import MarkovField


class PairwiseMRF(MarkovField):
    """A Markov random field over discrete variables: p(x) ∝ Π φ_i(x_i) · Π ψ_ij(x_i, x_j).

    Any hashable value can name a variable or a state. Potentials are copied in, and need not be
    normalised. A second factor on the same variables multiplies the first.

    >>> mrf = PairwiseMRF()
    >>> mrf.add_variable("a", states=["off", "on"], potential=[1, 3])
    >>> mrf.add_variable("b", states=3)
    >>> mrf.add_edge("a", "b", [[1, 2, 3], [4, 5, 6]])
    >>> mrf
    <PairwiseMRF: 2 variables, 1 edges>
    """

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """A model from a graph's `states`, `potential` and `log_potential` attributes.

        A table's rows belong to the node that its edge's `rows` attribute names. Without that,
        they belong to a directed edge's source, or else to the end that joined the graph first.
        """
        from crabpgm.mrf.io.networkx_bridge import fill_from_networkx

        return fill_from_networkx(cls(), graph)

    @classmethod
    def from_pgmpy(cls, model: Any) -> Self:
        """A model from a `DiscreteMarkovNetwork`, `FactorGraph` or `DiscreteBayesianNetwork`."""
        from crabpgm.mrf.io.pgmpy_bridge import fill_from_pgmpy

        return fill_from_pgmpy(cls(), model)

    def to_networkx(self) -> Any:
        """A `networkx.Graph` that `from_networkx` reads back. Larger factors are refused."""
        from crabpgm.mrf.io.networkx_bridge import as_networkx

        return as_networkx(self)

    def to_pgmpy(self, *, factor_graph: bool = False) -> Any:
        """The model as a pgmpy `DiscreteMarkovNetwork`, or as a `FactorGraph`."""
        from crabpgm.mrf.io.pgmpy_bridge import as_pgmpy

        return as_pgmpy(self, factor_graph)


def from_factors(factors: FactorSet) -> PairwiseMRF:
    """A model that takes over factors which have been checked already."""
    mrf = PairwiseMRF()
    mrf._named = factors
    return mrf
