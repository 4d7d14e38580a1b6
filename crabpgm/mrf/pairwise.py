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

        >>> import networkx as nx
        >>> graph = nx.Graph()
        >>> graph.add_nodes_from("ab", states=["off", "on"])
        >>> graph.add_edge("a", "b", potential=[[1, 2], [3, 4]], rows="b")
        >>> PairwiseMRF.from_networkx(graph).edges
        [('b', 'a')]

        Args:
            graph: a networkx graph of any kind.

        Returns:
            The model, with the graph's nodes as variables, in its order.

        Raises:
            ModelError: a node has no states, an edge has no table, or a table is wrong.
        """
        from crabpgm.mrf.io.networkx_bridge import fill_from_networkx

        return fill_from_networkx(cls(), graph)

    @classmethod
    def from_pgmpy(cls, model: Any) -> Self:
        """A model from one of pgmpy's.

        A variable's states take the order of the first factor that names them. Other factors are
        aligned by label, or by position if they name none.

        >>> lamp = PairwiseMRF()
        >>> lamp.add_variable("lamp", ["off", "on"], [1, 3])
        >>> PairwiseMRF.from_pgmpy(lamp.to_pgmpy()).states("lamp")
        ['off', 'on']

        Args:
            model: a `DiscreteMarkovNetwork`, `FactorGraph` or `DiscreteBayesianNetwork`.

        Returns:
            The model, with the same names for variables and states.

        Raises:
            ModelError: factors disagree on a variable's states, or could be aligned in two ways;
                or a Bayesian network has a CPD that is missing, or that pgmpy would refuse.
        """
        from crabpgm.mrf.io.pgmpy_bridge import fill_from_pgmpy

        return fill_from_pgmpy(cls(), model)

    def to_networkx(self) -> Any:
        """Export the model to networkx.

        >>> mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[1, 2], [3, 4]]))
        >>> mrf.to_networkx().edges[0, 1]["potential"]
        array([[1., 2.],
               [3., 4.]])

        Returns:
            A `networkx.Graph` that `from_networkx` reads back. A table is its `potential`, or its
            `log_potential` where floats could not hold that.

        Raises:
            ModelError: a factor has three or more variables, or a variable is called None.
        """
        from crabpgm.mrf.io.networkx_bridge import as_networkx

        return as_networkx(self)

    def to_pgmpy(self, *, factor_graph: bool = False) -> Any:
        """Export the model to pgmpy.

        >>> mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[1, 2], [3, 4]]))
        >>> mrf.to_pgmpy().has_edge(0, 1)
        True

        Args:
            factor_graph: whether to make a `FactorGraph`.

        Returns:
            That, or a `DiscreteMarkovNetwork`, with the same names for variables and states.

        Warns:
            CrabWarning: a table lies outside the range of floats, and was rescaled.
        """
        from crabpgm.mrf.io.pgmpy_bridge import as_pgmpy

        return as_pgmpy(self, factor_graph)


def from_factors(factors: FactorSet) -> PairwiseMRF:
    """A model that takes over factors which have been checked already."""
    mrf = PairwiseMRF()
    mrf._named = factors
    return mrf
